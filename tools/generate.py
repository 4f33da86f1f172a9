"""Writes what is generated from the code, or with --check fails if any of it is stale.

In a page under docs/, a table stands between `<!-- generated: NAME -->` and `<!-- end -->`.
"""

import json
import re
import sys
from pathlib import Path

from service.app import App
from tools import tables

ROOT = Path(__file__).parent.parent
_BLOCK = re.compile(r"(<!-- generated: ([\w.-]+) -->\n).*?(<!-- end -->)", re.DOTALL)


def wanted(root: Path) -> dict[Path, str]:
    files = {
        root / "openapi" / "openapi.json": json.dumps(App().openapi(), indent=1, ensure_ascii=False) + "\n"
    }
    for page in (root / "docs").rglob("*.md"):
        files[page] = _BLOCK.sub(lambda block: block[1] + tables.named(block[2]) + block[3], page.read_text())
    return files


def main(arguments: list[str], root: Path = ROOT) -> int:
    stale = {
        path: text for path, text in wanted(root).items() if not path.exists() or path.read_text() != text
    }
    for path, text in stale.items():
        if "--check" in arguments:
            print(f"{path.relative_to(root)} is stale; run make generate", file=sys.stderr)
        else:
            path.write_text(text)
    return int("--check" in arguments and bool(stale))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
