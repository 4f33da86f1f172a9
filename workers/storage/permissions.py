"""Who may open what is in the data folder. Access is only ever taken away.

The umask is left alone, since folder destinations are there for other programs to read.
"""

import os
import stat
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from workers import logs


def denied_bits(root: Path) -> int:
    """Others get nothing. Nor does the group, unless the site has chosen it, as for a backup agent."""
    found = root.stat()
    group_is_chosen = (
        not found.st_mode & stat.S_IRWXO or found.st_mode & stat.S_ISGID or found.st_gid != os.getegid()
    )
    if group_is_chosen and not found.st_mode & stat.S_ISVTX:
        return stat.S_IRWXO | (stat.S_IRWXG & ~found.st_mode)
    return stat.S_IRWXO | stat.S_IRWXG


def restrict(path: Path, denied: int) -> bool:
    """False if it stays open: it is another user's, or on a share that has no modes."""
    try:
        mode = stat.S_IMODE(path.stat().st_mode)
    except FileNotFoundError:
        return True
    if not mode & denied:
        return True
    with suppress(OSError):
        path.chmod(mode & ~denied)
        return not path.stat().st_mode & denied
    return False


def restrict_root(root: Path, denied: int, folder_destinations: Iterable[Path]) -> None:
    """A folder that others need as well, as they do /tmp, stays open. What we keep in it is closed anyway."""
    is_common = root.stat().st_mode & stat.S_ISVTX or root == root.parent
    if is_common or any(folder.is_relative_to(root) for folder in folder_destinations):
        return
    if not restrict(root, denied):
        logs.warning("the data folder is open to other users, and cannot be closed", folder=str(root))
