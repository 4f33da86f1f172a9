"""Deliveries to destinations, and the choice of form, which retrieval shares."""
