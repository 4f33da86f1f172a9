"""Authentication, the checks on every request, and the audit log's entries."""
