"""The state of pulls, study by study."""
