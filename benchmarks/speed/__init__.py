"""The service's throughput and growth, beside Orthanc."""
