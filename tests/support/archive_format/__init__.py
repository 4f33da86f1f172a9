"""A reader of the archive syntax, written from docs/ alone. It uses nothing of pacspress."""
