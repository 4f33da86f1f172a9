"""Totals and listings for the overview, the metrics and CSV."""
