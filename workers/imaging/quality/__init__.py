"""Measures of image quality. Arrays in, numbers out."""
