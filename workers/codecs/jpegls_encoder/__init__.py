"""Our encoder for lossless JPEG-LS of one component: the bytes that CharLS gives, in half its time."""
