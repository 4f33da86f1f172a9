"""The settings in force, in memory that the supervisor shares with the processes that it forks."""

import mmap
import pickle
import struct
import zlib
from pathlib import Path

from service.config.model import Config

_HEADER = struct.Struct("<LL")
"""The length of the pickled settings that follow, and their CRC."""
_ROOM_BYTES = 64 << 20
"""Far more than any site's settings need. Only the pages in use take memory."""


class SharedConfig:
    """It has no lock and no pipe, so a process that is frozen or killed holds up no other."""

    def __init__(self, config: Config, file: Path | None = None) -> None:
        self.file = file and file.absolute()
        """Where the settings were read from."""
        self._memory = mmap.mmap(-1, _HEADER.size + _ROOM_BYTES)
        self._known = (self._memory[: _HEADER.size], config)

    def publish(self, config: Config) -> None:
        """For the supervisor alone. When it returns, `current` gives these settings in every process."""
        pickled = pickle.dumps(config)
        self._memory[_HEADER.size : _HEADER.size + len(pickled)] = pickled
        self._memory[: _HEADER.size] = _HEADER.pack(len(pickled), zlib.crc32(pickled))

    def current(self) -> Config:
        """The same object until the settings change. It is cheap enough to ask for each request."""
        header, (known_header, config) = self._memory[: _HEADER.size], self._known
        if header != known_header:
            length, checksum = _HEADER.unpack(header)
            pickled = self._memory[_HEADER.size : _HEADER.size + length]
            if length and zlib.crc32(pickled) == checksum:  # or else they are being written just now
                config = pickle.loads(pickled)
                self._known = (header, config)
        return config
