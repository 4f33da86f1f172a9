"""The data folder: its files, their checksums, and their retention."""
