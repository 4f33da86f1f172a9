"""Version 2's models for pixels. docs/archive-format-pixels.md is their specification."""
