"""Writing a file so that it is either whole or absent."""

import contextlib
import io
import os
import secrets
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from .checks import FileError
from .sources import Source

# In a plot's metadata, so that it can be told from a picture that must not be overwritten.
PLOT_MARK = "randkrylov plot"


def _scratch_beside(path: Path) -> Path:
    return path.with_name(f".randkrylov-{secrets.token_hex(6)}.part")


def identity(path: Path) -> object:
    """The same for every name of one file, links included."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def require_not_read(paths: Iterable[Path], inputs: Iterable[Source]) -> None:
    read = {identity(each) for each in inputs if isinstance(each, Path)}
    for path in (each for each in paths if identity(each) in read):
        raise FileError(f"cannot write {path}: it is an input, and inputs are never overwritten")


def require_writable(path: Path, inputs: Iterable[Source] = ()) -> None:
    require_not_read([path], inputs)
    try:
        if path.exists() and not path.is_file():
            raise FileError(f"cannot write {path}: it is not a regular file")
        if not path.parent.is_dir():
            raise FileError(f"cannot write {path}: there is no folder {path.parent}")
        scratch = _scratch_beside(path)
        try:
            scratch.touch(exist_ok=False)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise FileError(f"cannot write {path}: {error.strerror}") from None


class _Watched(io.FileIO):
    """Remembers a failed write, which some encoders swallow and others tell in their own words."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            self.failure = error
            raise

    def fileno(self) -> int:
        # With the descriptor, Pillow writes past this class and ignores a short write.
        raise io.UnsupportedOperation("fileno")

    def sync(self) -> None:
        os.fsync(super().fileno())


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    scratch, raw = _scratch_beside(path), None
    try:
        raw = _Watched(scratch, "x+")
        with io.BufferedRandom(raw) as file:
            yield file
            file.flush()
            raw.sync()
        if raw.failure:
            raise raw.failure
        os.replace(scratch, path)
    except Exception as error:
        if not isinstance(cause := (raw and raw.failure) or error, OSError):
            raise
        raise FileError(f"cannot write {path}: {cause.strerror or cause}") from None
    finally:
        scratch.unlink(missing_ok=True)
