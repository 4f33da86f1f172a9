"""The Studies Service of DICOMweb (PS3.18 chapter 10)."""
