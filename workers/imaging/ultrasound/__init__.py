"""Finding and filtering the diagnostic region of ultrasound loops. Arrays in, arrays out."""
