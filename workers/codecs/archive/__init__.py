"""The private syntax that codes across frames. docs/archive-format.md is its specification."""
