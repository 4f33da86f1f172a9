"""The dashboard. Its pages call the API's own route functions, so the two cannot drift apart."""
