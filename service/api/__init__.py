"""The HTTP API: REST and DICOMweb. Routes translate and delegate."""
