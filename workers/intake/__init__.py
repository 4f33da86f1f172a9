"""Taking an instance in, and telling a resend from a new version."""
