"""Finding the irradiated field of X-ray images. Arrays in, arrays out."""
