"""The state of deliveries, of destinations, and of Storage Commitment."""
