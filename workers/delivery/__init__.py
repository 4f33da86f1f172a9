"""Sending instances on: one module for each kind of destination."""
