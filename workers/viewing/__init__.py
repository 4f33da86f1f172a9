"""Reading stored files for viewers and the dashboard. All but `models` runs in a sandbox."""
