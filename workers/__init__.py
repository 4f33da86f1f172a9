"""Compression, verification, storage and forwarding."""

VERSION = "0.1.0"
