"""Replacing a file in one step, so that a reader finds either the old contents or the new."""

import contextlib
import errno
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


def write(path: Path, data: bytes) -> None:
    """Write beside the file, then rename. A symbolic link is followed, and the permissions are kept."""
    with _temporary(path) as (stream, temporary, target):
        stream.write(data)
        stream.flush()
        os.fsync(stream.fileno())
        stream.close()
        os.replace(temporary, target)


def probe(path: Path) -> None:
    """Raise the `OSError` that `write` would meet at its start, and change nothing."""
    with _temporary(path):
        pass


@contextlib.contextmanager
def _temporary(path: Path) -> Iterator[tuple[BinaryIO, Path, Path]]:
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".qefcontrol-{secrets.token_hex(8)}.tmp")
    try:
        old = _replaceable(target)
        # A new file gets its mode from the umask. A replacement is private until it has the old file's.
        mode = 0o666 if old is None else 0o600
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as stream:
            if old is not None:
                _inherit(temporary, old)
            yield stream, temporary, target
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _replaceable(target: Path) -> os.stat_result | None:
    """Return the status of the file, if there is one. Renaming alone would override its protection."""
    try:
        status = target.stat()
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(status.st_mode):
        raise OSError(errno.EISDIR if stat.S_ISDIR(status.st_mode) else errno.EINVAL, "Not a regular file")
    if not (status.st_mode & 0o222 and os.access(target, os.W_OK)):
        raise OSError(errno.EACCES, "The file is read-only")
    return status


def _inherit(temporary: Path, old: os.stat_result) -> None:
    # Only root may give a file away, and some file systems have neither owners nor modes.
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(temporary, owner, group)
    with contextlib.suppress(OSError):
        temporary.chmod(stat.S_IMODE(old.st_mode))
