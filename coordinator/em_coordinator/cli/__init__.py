"""The em-coordinator command."""
