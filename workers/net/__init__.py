"""Clients of other systems: the DICOM upper layer, DICOMweb, and folder destinations."""
