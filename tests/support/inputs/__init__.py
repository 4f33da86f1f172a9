"""Instances, codestreams and studies to test with."""
