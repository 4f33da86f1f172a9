"""Health, metrics and the overview."""
