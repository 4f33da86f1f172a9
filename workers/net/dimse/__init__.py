"""DICOM peers as destinations: Storage and Storage Commitment, as SCU."""
