"""pacspress and its parts, set up for a test."""
