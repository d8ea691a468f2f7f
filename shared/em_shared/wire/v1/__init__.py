"""Stubs of proto/multinode_em/v1, written by tools/generate_stubs.py."""
