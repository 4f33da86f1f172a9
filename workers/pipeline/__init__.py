"""Plan, segment, encode, verify. Knows no database and no queue."""
