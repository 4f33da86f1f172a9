"""Why a line is not TOML. The parser says only where, and most causes cannot be seen on a screen."""

import re
import unicodedata

_PLACE = re.compile(r"\(at line (\d+), column (\d+)\)")
_STRING_OR_COMMENT = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|#.*""")
_LONGEST_LINE = 2000

_CAUSES = (
    (r"[“”„‟‘’‚‛«»″′＂＇´]", 'has curly quotes, as a word processor writes them; type plain " marks'),
    (r"^\s*(```|~~~)", "is a Markdown code fence; delete it, and the one that closes it"),
    (r"^\s*(;|//)", "starts a comment with something other than #"),
    (r"^\s*[\w.-]+\s*:", "has a colon where = belongs"),
    (r"=\s*(?!true|false)(?i:true|false|yes|no|on|off)\s*($|[,}])", "needs true or false, in small letters"),
    (r"^[^\[{]*=\s*\d+,\d+\s*$", "has a comma in a number; write 7.5 or 7500"),
    (r'^[^\[{]*=\s*""\s*,\s*""', 'has several values, which need brackets: ["A", "B"]'),
    (r'^(?:[^"]|"")*"[^"]*$', "has a quote that is not closed"),
    (r"=\s*\[?\s*(?!true\b|false\b)([A-Za-z/~*]|\.|\d+\.\d+\.)", "has text without quotes around it"),
)
"""Each is looked for in the line with its strings emptied and its comment removed. The first is told."""


def cause(text: str, complaint: str) -> str | None:
    """For the parser's `complaint` about `text`. It quotes no value, since that may be a secret."""
    place, lines = _PLACE.search(complaint), text.rstrip("\n").split("\n")
    number = min(int(place[1]), len(lines)) if place else len(lines)
    line = lines[number - 1][:_LONGEST_LINE]
    if "\\" in line and re.search("Unescaped|hex value|Unicode scalar", complaint):
        return f"line {number} has a backslash between double quotes; use / in a path, or else single quotes"
    if re.search("twice|overwrite|Duplicate", complaint):
        return f"line {number} sets what an earlier one has set; each rule starts with its own [[rules]]"
    bare = _STRING_OR_COMMENT.sub(lambda found: "" if found[0].startswith("#") else '""', line)
    odd = next((each for each in bare if not each.isprintable() and each != "\t"), None)
    said = None if odd else next((said for pattern, said in _CAUSES if re.search(pattern, bare)), None)
    if not said and (odd := odd or next((each for each in bare if not each.isascii()), None)):
        name = unicodedata.name(odd, "control character").lower()
        said = f"has the character U+{ord(odd):04X}, {name}, outside quotes; type the line again"
    return said and f"line {number} {said}"
