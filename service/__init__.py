"""The entry points: command line, HTTP API, DICOM listener and dashboard."""
