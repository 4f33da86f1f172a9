"""Who may use the HTTP interfaces."""
