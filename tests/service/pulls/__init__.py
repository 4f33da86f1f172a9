"""Pulls, through a running service."""
