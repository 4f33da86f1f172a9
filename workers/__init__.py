"""Compression, verification, storage and forwarding."""

VERSION = "0.2.0"
