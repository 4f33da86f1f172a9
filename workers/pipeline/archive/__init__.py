"""The `archive` profile."""
