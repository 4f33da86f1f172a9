"""Shadows too narrow for `emptiness`: bands along the sides of the image, and a ring round a circular field."""
