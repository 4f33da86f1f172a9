"""Who may read an input, so that nobody else may read what is made from it."""

import os
import stat
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

_READ_AND_WRITE = 0o666
_ACL = "system.posix_acl_access"


@dataclass(frozen=True)
class Access:
    """A file's permission bits, and the group that its group bits are for."""

    mode: int
    group: int

    @classmethod
    def of(cls, file: Path, output_folder: Path) -> "Access":
        """Return the file's own access, less what its folders deny. Raises `OSError`.

        A folder that also holds `output_folder` guards both alike, and is left out.
        """
        file = file.resolve()
        access = cls(_mode(file) & _READ_AND_WRITE, file.stat().st_gid)
        shared = output_folder.resolve()
        for folder in (each for each in file.parents if not shared.is_relative_to(each)):
            may_enter = _mode(folder) & 0o011
            access &= cls(0o600 | may_enter << 2 | may_enter << 1, folder.stat().st_gid)
        return access

    @classmethod
    def common_to(cls, accesses: Iterable["Access"]) -> "Access":
        """Return the access that all of them give. With none, that is the owner's alone."""
        common, *others = list(accesses) or [cls(0o600, os.getegid())]
        for each in others:
            common &= each
        return common

    def __and__(self, other: "Access") -> "Access":
        """Return the access that both give. Only one group can be named."""
        if self.group == other.group:
            return Access(self.mode & other.mode, self.group)
        if self._mode_for_any_group & stat.S_IROTH:
            return Access(self._mode_for_any_group & other.mode, other.group)
        return Access(self.mode & other._mode_for_any_group, self.group)

    @property
    def _mode_for_any_group(self) -> int:
        """The mode in which the group and the others have only the rights that both have now."""
        rights = self.mode & (self.mode >> 3) & 0o007
        return (self.mode & 0o700) | rights << 3 | rights

    def apply(self, path: Path, umask: int) -> None:
        """Give a file or folder this access, within the umask. Its owner can always read it."""
        status, mode = path.stat(), self.mode
        if status.st_gid != self.group and mode & ~umask != self._mode_for_any_group & ~umask:
            try:
                os.chown(path, -1, self.group)
            except OSError:  # only a member of the group may
                mode = self._mode_for_any_group
        if stat.S_ISDIR(status.st_mode):
            mode |= stat.S_IRWXU | (mode & 0o044) >> 2 | status.st_mode & stat.S_ISGID
        with suppress(PermissionError):  # FAT has no modes; elsewhere a new file stays its owner's alone
            path.chmod(mode & ~umask | stat.S_IRUSR)


def _mode(path: Path) -> int:
    """With an access control list, the mode does not tell who may read, so only the owner is counted."""
    mode = path.stat().st_mode
    with suppress(OSError):
        if _ACL in os.listxattr(path):
            return mode & stat.S_IRWXU
    return mode
