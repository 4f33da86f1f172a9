"""The connection to SQLite or PostgreSQL, its clock, and the tables."""
