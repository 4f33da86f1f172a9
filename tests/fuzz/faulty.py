"""Parsers with known faults, on which the engine itself is tested."""

import os
import signal
import time

SEED = b"\0\0\0\4sound"


def raises(data, _):
    if data != SEED:
        raise KeyError("unforeseen")


def refuses(data, _):
    if data != SEED:
        raise ValueError("it is not the seed")


def refuses_without_a_cause(data, _):
    if data != SEED:
        raise ValueError


def crashes(data, _):
    if data != SEED:
        os.kill(os.getpid(), signal.SIGKILL)


def hangs(data, _):
    if data != SEED:
        time.sleep(600)


def allocates(data, _):
    if data != SEED:
        bytearray(1 << 30)
