"""The angiography profiles."""
