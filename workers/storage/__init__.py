"""Where files are kept: the stored images, and the data folder's own files."""
