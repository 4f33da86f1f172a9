"""Ultrasound loops as video."""
