"""Killed processes and mutated input."""
