"""Background suppression, and bounded error."""
