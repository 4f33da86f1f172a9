"""The listener: the SCP for Verification and Storage, which also takes Storage Commitment reports."""
