"""One module a group of parsers, each with a list `TARGETS`. The engine finds them by itself."""
