"""Output files appear whole or not at all, and are never more open than the file they replace."""

import contextlib
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_PRIVATE, _USUAL = 0o600, 0o666  # the modes of a draft: over an older file, and for a new one
_ACL = "system.posix_acl_access"  # the extended attribute in which Linux keeps an access list


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a temporary file that replaces `path` only if the block succeeds.

    A symbolic link is followed. A file that is replaced passes on its owner and its permissions.
    """
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: create the folder {target.parent} first")
    old = target.stat() if os.path.lexists(target) else None
    if old and not stat.S_ISREG(old.st_mode):
        raise OSError(f"cannot write {path}: it is a folder, a device or a pipe; name a file")
    acl, mode = _access_list(target), _PRIVATE if old else _USUAL
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            if old and os.name == "posix":  # only now, as other ranks open the draft to write
                _pass_on_access(old, acl, file.fileno())
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def refuse_if_write_protected(path: Path) -> None:
    """Renaming a draft over a file needs no right to write to it, so the right is tested apart."""
    if os.path.exists(path) and not os.access(path, os.W_OK):
        raise PermissionError(
            f"cannot write {path}: it is write-protected; remove it, or choose another name"
        )


def _pass_on_access(old: os.stat_result, acl: bytes | None, draft: int) -> None:
    """Give the draft the owner, group, access list and mode of the old file, where allowed."""
    for owner, group in (-1, old.st_gid), (old.st_uid, -1):
        with contextlib.suppress(OSError):
            os.fchown(draft, owner, group)
    mode = old.st_mode & 0o777
    if os.fstat(draft).st_gid != old.st_gid:
        # Users now fall into other classes, so the group and all others get what both had.
        shared = 0 if acl else mode & mode >> 3 & 0o7
        mode, acl = mode & 0o700 | shared << 3 | shared, None
    if acl:
        os.setxattr(draft, _ACL, acl)
    elif _access_list(draft):  # inherited from the folder
        os.removexattr(draft, _ACL)
    with contextlib.suppress(OSError):  # some file systems, such as FAT, keep no modes
        os.fchmod(draft, mode)


def _access_list(file: Path | int) -> bytes | None:
    try:
        return os.getxattr(file, _ACL) if hasattr(os, "getxattr") else None
    except OSError:  # the file has none, or the file system keeps none
        return None
