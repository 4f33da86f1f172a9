"""The very bytes of the file that came in, rebuilt from an `archive` result."""
