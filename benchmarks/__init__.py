"""Measurements of size, quality and speed, run by `make bench`."""
