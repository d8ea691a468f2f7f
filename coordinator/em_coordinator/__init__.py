"""The coordinator: it reads data, drives a fit on an executor and writes the results."""
