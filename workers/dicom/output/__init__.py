"""Writing an instance, and every change to its attributes."""
