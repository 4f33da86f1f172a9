"""The ultrasound profiles."""
