"""Send MP4 video in real time: as RTP over UDP (RFC 6184 and 7798), or to an RTSP server over TCP."""

from __future__ import annotations

import re
import time
from base64 import b64encode
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count
from typing import BinaryIO
from urllib.parse import urlsplit

import av
from av.stream import Stream

from workers.codecs.video.errors import VideoError
from workers.codecs.video.track import Track

_PAYLOAD_TYPE = 96
_PACKET_BYTES = 1280
_TIMEOUT_SECONDS = 10
_HOST = re.compile(r"[\w.:%-]+")  # it is written into the SDP, where it must stay one word
_HEVC_SETS = {32: "vps", 33: "sps", 34: "pps"}


@dataclass(frozen=True)
class Target:
    scheme: str
    host: str
    port: int
    url: str = field(repr=False)

    @classmethod
    def parse(cls, url: str) -> Target:
        """Raises `ValueError`, whose message never repeats the URL, as that may hold a password."""
        try:
            parts = urlsplit(url)
            port = parts.port
        except ValueError:
            raise ValueError("the URL's host or port is malformed") from None
        if parts.scheme not in ("rtp", "rtsp") or not parts.hostname or port == 0:
            raise ValueError("the URL must be rtp://HOST:PORT or rtsp://HOST[:PORT]/PATH")
        if not _HOST.fullmatch(parts.hostname):
            raise ValueError("the URL's host or port is malformed")
        if parts.scheme == "rtp" and port in (None, 65535):
            raise ValueError("an rtp:// URL needs a port below 65535; RTCP uses the next one")
        return cls(parts.scheme, parts.hostname, port or 554, parts.geturl())

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}"


class Broadcast:
    """One video, which can be described and then sent. Close it after use."""

    def __init__(self, mp4: BinaryIO) -> None:
        """Raises `VideoError` for a damaged video, so before any of it is sent."""
        self._track = Track(mp4)
        self.codec = self._track.codec

    def close(self) -> None:
        self._track.close()

    def description(self, target: Target) -> str:
        """The SDP (RFC 8866) with which a player receives the RTP stream."""
        address = f"IN IP{6 if ':' in target.host else 4} {target.host}"
        lines = [
            *("v=0", f"o=- 0 0 {address}", "s=pacspress", f"c={address}", "t=0 0"),
            f"m=video {target.port} RTP/AVP {_PAYLOAD_TYPE}",
            f"a=rtpmap:{_PAYLOAD_TYPE} {'H264' if self.codec == 'h264' else 'H265'}/90000",
            f"a=fmtp:{_PAYLOAD_TYPE} {'; '.join(self._format_parameters())}",
        ]
        return "".join(f"{line}\r\n" for line in lines)

    def send(self, target: Target, repeat: int = 1) -> int:
        """Returns the number of frames sent, once the last has had its time. `repeat` 0 never returns."""
        options = {"payload_type": str(_PAYLOAD_TYPE), "rtpflags": "send_bye"}
        if target.scheme == "rtsp":
            options = {"rtsp_transport": "tcp", "timeout": str(_TIMEOUT_SECONDS * 1_000_000)}
        options["pkt_size"] = str(_PACKET_BYTES)
        sent, start, end = 0, None, 0.0
        try:
            with av.open(target.url, "w", format=target.scheme, container_options=options) as output:
                stream = output.add_stream_from_template(self._track.stream)
                output.start_encoding()
                for due, end, packet in self._schedule(repeat):  # noqa: B007
                    start = start or time.monotonic() - due
                    _wait_until(start + due)
                    packet.stream = stream
                    output.mux(packet)
                    sent += 1
                _wait_until((start or 0) + end)
        except av.FFmpegError as error:
            raise VideoError(f"sending to {target} failed: {error.strerror}") from None
        return sent

    def _schedule(self, repeat: int) -> Iterator[tuple[float, float, av.Packet[Stream]]]:
        """Each frame, with the seconds at which it is due and at which the next one is."""
        track, configuration = self._track, self._track.configuration
        # With the parameter sets before each key frame, a player can join without the SDP's.
        sets = configuration.sample(configuration.parameter_sets)
        for turn in range(repeat) if repeat else count():
            for sample in track:
                packet: av.Packet[Stream] = av.Packet(
                    sets + sample.data if sample.is_keyframe else sample.data
                )
                packet.time_base, packet.is_keyframe = track.tick, sample.is_keyframe
                packet.pts, packet.dts = sample.pts + turn * track.period, sample.dts + turn * track.period
                yield (
                    float(packet.dts * track.tick),
                    float((packet.dts + sample.duration) * track.tick),
                    packet,
                )

    def _format_parameters(self) -> list[str]:
        sets = [(unit, b64encode(unit).decode()) for unit in self._track.configuration.parameter_sets]
        if self.codec == "hevc":
            kinds = ((_HEVC_SETS.get(unit[0] >> 1), text) for unit, text in sets)
            return [f"sprop-{kind}={text}" for kind, text in kinds if kind]
        profile = [f"profile-level-id={unit[1:4].hex()}" for unit, _ in sets[:1]]
        return [
            "packetization-mode=1",
            *profile,
            f"sprop-parameter-sets={','.join(text for _, text in sets)}",
        ]


def _wait_until(moment: float) -> None:
    time.sleep(max(0, moment - time.monotonic()))
