class VideoError(ValueError):
    """A stream cannot be decoded, or a loop cannot be coded as asked."""
