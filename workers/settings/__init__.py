"""The settings that every process shares."""
