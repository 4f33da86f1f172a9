"""Size and speed of the `lossless` and `archive` profiles."""
