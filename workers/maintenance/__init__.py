"""Upkeep of what is stored: compaction, retention, the scrub, repair and backup."""
