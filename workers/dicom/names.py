"""Person names in the forms in which they are compared, whatever character set they came in."""

import re
import unicodedata

GROUPS = 3
"""Alphabetic, ideographic and phonetic (PS3.5 6.2.1)."""
_ACCENTS = re.compile("[\u0300-\u036f]")
_STROKED = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "ı": "i", "æ": "ae", "œ": "oe"})
"""Letters that Unicode does not split into a plain one and an accent."""


def groups(name: str) -> list[str]:
    """Without case or empty last components. No letter becomes two, since `?` stands for one."""
    text = unicodedata.normalize("NFKC", name)
    lower = "".join(each.casefold() if len(each.casefold()) == 1 else each.lower()[0] for each in text)
    return [group.strip().rstrip("^ ") for group in lower.split("=")[:GROUPS]]


def folded(name: str) -> str:
    """`=doe^john===`: every group is there, between two `=`."""
    return "=".join(["", *[*groups(name), "", ""][:GROUPS], ""])


def patterns(value: str) -> list[str]:
    """Return the wildcard patterns, any of which a folded name must fit to match a query's value.

    A value of one group fits any group of the name. Several groups are compared in their places.
    """
    given = groups(value)
    if len(given) > 1:
        return ["=".join(["", *(group or "*" for group in [*given, ""][:GROUPS]), ""])]
    stem = re.sub(r"(\^\*+)+$", "", given[0])  # viewers ask for `Doe^*`, which a bare `Doe` fits
    return [f"*={stem}=*", *([f"*={stem}^*"] if stem != given[0] else [])]


def words(name: str) -> list[str]:
    """Without case or accents."""
    plain = _ACCENTS.sub("", unicodedata.normalize("NFKD", name).casefold()).translate(_STROKED)
    return re.findall(r"[^\s^=,.\-]+", unicodedata.normalize("NFC", plain))
