"""DICOMweb services as destinations."""
