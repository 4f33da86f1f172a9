"""How soon searches, viewers and the dashboard are answered."""
