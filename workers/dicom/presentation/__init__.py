"""How stored values are shown: lookup tables, windows and cine timing."""
