"""Shadows too narrow for `emptiness`: bands along the image's sides, and a ring round a circular field."""
