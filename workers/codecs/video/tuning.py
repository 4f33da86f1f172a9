"""Settings in the words of x265 and x264, chosen for the least squared error in the fewest bits."""

import math

from workers.codecs.video.levels import level_for
from workers.codecs.video.settings import (
    B_FRAMES,
    MAX_QP,
    PYRAMID_FRAMES,
    Geometry,
    Preset,
    Settings,
    first_qp,
)

Parameters = dict[str, object]

SLICE_BYTES = 1200  # a slice fits one RTP packet, even through a tunnel
REFRESH_FRAMES = 16
_QCOMP = 0.65
_PYRAMID_QCOMP = 0.6
_PYRAMID_FINER = 1.3  # rate factors; it offsets the pyramid's coarser B frames, so a `qp` keeps its PSNR

# Both encoders ignore QP offsets unless adaptive quantisation is on, however weak.
_BOTH: Parameters = {"aq-mode": 1, "aq-strength": 0.0001, "scenecut": 0, "chromaloc": 1}
_X265: Parameters = {
    "log-level": "none",
    "info": 0,
    "pools": "none",
    # Frames are coded side by side, which costs no bits; rows side by side (wavefronts) cost 2%.
    "frame-threads": 4,  # fixed, so that every machine writes the same bytes
    "wpp": 0,
    "open-gop": 0,
    "high-tier": 0,
    "psy-rd": 0,
    "psy-rdoq": 0,
    "rdoq-level": 2,
    "cbqpoffs": 2,
    "crqpoffs": 2,
    "pbratio": 1.1,
    "b-adapt": 0,
    "bframes": PYRAMID_FRAMES - 1,
}
# The key interval is whole pyramids, so that every P frame keeps its place after a key frame.
_PYRAMID: Parameters = {"keyint": 62 * PYRAMID_FRAMES, "pbratio": 1.17, "cbqpoffs": 3, "crqpoffs": 3}
# Speckle decorrelates within a few frames, so a longer look ahead only overrates the reference frames.
_PYRAMID_LOOKAHEAD: dict[Preset, int] = {"fast": 5, "default": 8, "slow": 8}
_X265_PRESETS: dict[Preset, tuple[str, Parameters]] = {
    "fast": ("superfast", {"b-intra": 1, "sao": 1, "me": "dia", "deblock": "1,1"}),
    "default": (
        "medium",
        {"rd": 5, "fast-intra": 1, "ref": 2, "me": "dia", "subme": 1, "tskip": 1, "tskip-fast": 1}
        | {"limit-refs": 3, "weightp": 0, "max-merge": 2},
    ),
    "slow": ("slower", {}),
}
_X264: Parameters = {"threads": 1, "sliced-threads": 0, "psy": 0}
_X264_PRESETS: dict[Preset, tuple[str, int]] = {
    "fast": ("veryfast", 1),
    "default": ("slow", 5),
    "slow": ("veryslow", 16),
}
"""Each with its number of reference frames, which x264 does not lower to fit a level that it is given."""


def encoder_options(settings: Settings, geometry: Geometry) -> dict[str, str]:
    level = level_for(settings.codec, geometry)
    asked = {"vbv-maxrate": level.max_kbps, "vbv-bufsize": level.max_kbps}
    parameters = _BOTH | asked | _structure(settings) | _rate(settings, geometry)
    if settings.codec == "h264":
        preset, references = _X264_PRESETS[settings.preset]
        within = {"level": level.name, "ref": min(references, level.most_pictures(geometry))}
        parameters = _X264 | within | parameters | _resilience(settings)
        if settings.resilient or settings.structure == "intra":
            parameters["mbtree"] = 0
        return {"preset": preset, "profile": "high", "forced-idr": "1", "x264-params": _joined(parameters)}
    preset, tools = _X265_PRESETS[settings.preset]
    unit = settings.unit
    parameters = _X265 | tools | {"level-idc": level.name, "ctu": unit, "qg-size": unit} | parameters
    if settings.structure == "intra":
        parameters["cutree"] = 0
    if settings.has_fixed_pyramid:
        parameters |= _PYRAMID | {"rc-lookahead": _PYRAMID_LOOKAHEAD[settings.preset]}
    return {"preset": preset, "profile": "main", "forced-idr": "1", "x265-params": _joined(parameters)}


def _structure(settings: Settings) -> Parameters:
    if settings.structure == "auto":
        return {} if settings.has_b_frames else {"bframes": 0}
    return {"bframes": B_FRAMES[settings.structure], "b-adapt": 0, "b-pyramid": 0}


def _rate(settings: Settings, geometry: Geometry) -> Parameters:
    if settings.bitrate_kbps:
        return _target_rate(settings.bitrate_kbps, settings, geometry)
    # A rate factor of 0 would turn x264 lossless, which High Profile does not allow.
    if settings.resilient or settings.structure == "intra":
        return {"crf": max(1, settings.qp), "qcomp": 1, "ipratio": 1}
    qcomp, finer = (_PYRAMID_QCOMP, _PYRAMID_FINER) if settings.has_fixed_pyramid else (_QCOMP, 0)
    # Left alone, the encoders code a fast loop more coarsely than a slow one.
    haste = (1 - qcomp) * 6 * math.log2(min(max(geometry.frame_rate, 1), 100) / 30)
    return {"crf": round(min(max(1, settings.qp - finer - haste), MAX_QP), 2), "qcomp": qcomp}


def _target_rate(target_kbps: int, settings: Settings, geometry: Geometry) -> Parameters:
    most = level_for(settings.codec, geometry).max_kbps
    kbps = min(max(1, round(target_kbps * settings.rate_correction)), most)
    parameters: Parameters = {"bitrate": kbps}
    if settings.codec == "hevc":
        parameters["frame-threads"] = 1  # with more, rate control learns of each frame's size too late
    if settings.resilient:  # a link cannot save up for bursts
        parameters |= {"vbv-maxrate": kbps, "vbv-bufsize": kbps}
    if settings.fixes_first_qp:
        end = 1 if settings.codec == "hevc" else 0  # x264's zones include their end, and x265's do not
        parameters["zones"] = f"0,{end},q={first_qp(target_kbps, geometry)}"
    return parameters


def _resilience(settings: Settings) -> Parameters:
    if not settings.resilient:
        return {}
    return {
        "slice-max-size": SLICE_BYTES,
        "intra-refresh": 1,
        "keyint": REFRESH_FRAMES,
        "ref": 1,
        "rc-lookahead": 0,
        "sync-lookahead": 0,
    }


def _joined(parameters: Parameters) -> str:
    return ":".join(f"{name}={value}" for name, value in parameters.items())
