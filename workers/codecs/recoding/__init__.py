"""Frames coded again as their source had them, so that its bytes can be rebuilt from a result.

Each module has `candidates`, which reads likely parameters from the source's codestream, and `code`. What
`code` gives is part of the archive format, and must never change: see docs/archive-format-original.md.
"""
