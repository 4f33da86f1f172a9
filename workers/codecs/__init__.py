"""One module a codec, and one registry."""
