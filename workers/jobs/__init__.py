"""The job database, its migrations, the file store and leases."""
