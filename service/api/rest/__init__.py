"""The REST API under /api/v1: uploads, jobs, destinations and pulls."""
