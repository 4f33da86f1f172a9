"""Baseline JPEG's coefficients, predicted from the frames before: see docs/archive-format-jpeg.md."""
