"""Dropping an original once its very bytes have been rebuilt from the result. See docs/compaction.md."""
