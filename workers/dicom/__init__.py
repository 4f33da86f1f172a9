"""Tolerant reading and valid writing of DICOM files."""
