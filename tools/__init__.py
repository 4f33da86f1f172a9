"""Programs for developing pacspress. They are not installed with it."""
