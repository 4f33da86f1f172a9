"""H.264 and HEVC as DICOM carries them: 8-bit, 4:2:0, limited-range BT.601, in MP4."""

from workers.codecs.video.decoder import decode

__all__ = ["decode"]
