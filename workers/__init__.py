"""The work behind the doors."""
