"""Finding the elements of a file, also where its encoding is irregular. Only headers are read."""
