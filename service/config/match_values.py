"""Whether a pattern in a rule's `match` can fit any value that its key takes."""

import ipaddress
import re
from collections.abc import Callable

from pydicom._uid_dict import UID_dictionary

from service.config.model import attribute_tag
from service.config.routing import fits

_MODALITIES = """ANN AR ASMT AU BDUS BI BMD CFM CR CT CTPROTOCOL DMS DG DOC DX ECG EEG EMG EOG EPS ES FID GM
    HC HD IO IOL IVOCT IVUS KER KO LEN LS MG MR M3D NM OAM OCT OP OPM OPT OPTBSV OPTENF OPV OSS OT PA PLAN POS
    PR PT PX REG RESP RF RG RTDOSE RTIMAGE RTINTENT RTPLAN RTRAD RTRECORD RTSEGANN RTSTRUCT RWV SEG SM SMR SR
    SRF STAIN TEXTUREMAP TG US VA XA XAPROTOCOL XC
    AS CD CF CP CS DD DF DM DS EC FA FS LP MA MS OPR ST VF SC"""
"""PS3.3 C.7.3.1.1.1. The last line has the retired terms, and SC, which many devices write."""
_SPOKEN_MODALITIES = {
    "US": "ultraso|echo|sono",
    "XA": "angio|cath|dsa",
    "RF": "fluoro",
    "MR": "mri|magnetic",
    "PT": "pet",
    "MG": "mammo",
    "DX": "x-?ray",
}
_MAX_AE_CHARACTERS = 16


def doubt(key: str, pattern: str) -> str | None:
    """Why the pattern is unlikely to fit anything, if so."""
    pattern = pattern.strip()
    if not pattern.isprintable():
        return "it holds a no-break space or an invisible character"
    check = _CHECKS.get(attribute_tag(key) or key)
    problem = check(pattern) if check and pattern else None
    if problem and re.search(r"[,;|]| or ", pattern):
        return 'several values are written as a list, ["A", "B"]'
    return problem


def _modality(pattern: str) -> str | None:
    if any(fits(term, pattern) for term in _MODALITIES.split()):
        return None
    meant = (term for term, words in _SPOKEN_MODALITIES.items() if re.search(words, pattern, re.IGNORECASE))
    term = next(meant, None)
    return f'the standard\'s term is "{term}"' if term else "the standard's terms are codes, such as US or XA"


def _uid(kind: str, example: str) -> Callable[[str], str | None]:
    def check(pattern: str) -> str | None:
        keywords = (entry[4] for entry in UID_dictionary.values() if entry[1] == kind)
        if re.fullmatch(r"[0-9.*?]+", pattern) or any(fits(keyword, pattern) for keyword in keywords):
            return None
        return f"it is neither a UID nor the keyword of a {kind}, such as {example}"

    return check


def _address(pattern: str) -> str | None:
    if re.fullmatch(r"[0-9A-Fa-f.:]*[*?][0-9A-Fa-f.:*?]*", pattern):
        return None
    try:
        ipaddress.ip_network(pattern, strict=False)
    except ValueError:
        return "it is no IP address or network, and names are not looked up"
    return None


def _ae_title(pattern: str) -> str | None:
    if len(pattern.replace("*", "")) > _MAX_AE_CHARACTERS or "," in pattern:
        return f"an AE title has at most {_MAX_AE_CHARACTERS} characters"
    return None


_CHECKS: dict[int | str, Callable[[str], str | None]] = {
    0x00080060: _modality,
    0x00080016: _uid("SOP Class", "UltrasoundImageStorage"),
    "transfer_syntax": _uid("Transfer Syntax", "JPEGBaseline8Bit"),
    "address": _address,
    "calling_ae": _ae_title,
    "called_ae": _ae_title,
}
