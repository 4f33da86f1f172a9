"""Jobs, from an instance's arrival to its result."""
