"""Finite mixtures of skewed, heavy-tailed distributions."""
