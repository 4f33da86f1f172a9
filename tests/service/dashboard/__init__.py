"""A package, so that the service and the browser end with its last test."""
