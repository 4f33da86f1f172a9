"""Image methods that know no DICOM: arrays in, arrays out."""
