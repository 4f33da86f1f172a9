"""Codecs that fail, chosen by the width of the frame. `install` is for a sandbox's child to call."""

import os
import signal
import sys
import time
from dataclasses import replace

from workers.codecs import registry
from workers.pipeline import profiles

CRASHES, HANGS, RAISES, IS_SLOW = 66, 67, 68, 69
_PATIENT = "Test^Pattern"


def _encode(encode, frame):
    width = frame.shape[1]
    if width == CRASHES:
        crash()
    if width == RAISES:
        raise KeyError(_PATIENT)
    time.sleep({HANGS: 3600, IS_SLOW: 0.3}.get(width, 0))
    return encode(frame)


def crash(*_):
    os.kill(os.getpid(), signal.SIGSEGV)


def loaded_modules():
    return list(sys.modules)


def install():
    sound = registry.ENCODERS["jpegls"]
    registry.ENCODERS["jpegls"] = lambda fmt: [
        replace(each, encode=lambda frame, encode=each.encode: _encode(encode, frame)) for each in sound(fmt)
    ]
    profiles.PROFILES["angio"] = replace(profiles.PROFILES["angio"], method=f"{__name__}:crash")
