"""Estimating and pulling what a PACS already holds."""
