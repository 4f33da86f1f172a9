"""Dropping an original once its very bytes have been rebuilt: see docs/reference/compaction.md."""
