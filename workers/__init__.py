"""The work behind the doors."""

VERSION = "0.1.0"
