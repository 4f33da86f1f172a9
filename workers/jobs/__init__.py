"""The queue of compression work."""
