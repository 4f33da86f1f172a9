"""What each profile would save, from a sample."""
