"""How Pixel Data is really laid out, where that differs from what the data set says."""
