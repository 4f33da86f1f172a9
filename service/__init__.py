"""The doors: command line, HTTP, DICOM network and dashboard."""
