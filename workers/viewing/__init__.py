"""Reading stored files for people and viewers. It runs in a sandbox."""
