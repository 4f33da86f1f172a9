"""Receiving an instance: routing it, storing it, and the status that its sender gets."""
