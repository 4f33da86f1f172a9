"""The dashboard's pictures of an instance and its result."""
