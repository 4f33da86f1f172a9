"""The index of studies, series and instances, which QIDO-RS and C-FIND search."""
