"""Whole fits over gRPC: the service behind `em-coordinator serve`, and its client."""
