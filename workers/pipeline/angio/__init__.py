"""The angiography and archive profiles."""
