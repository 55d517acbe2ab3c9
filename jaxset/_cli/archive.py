"""Read and write .npz files without running a pickle, and without losing an earlier file."""

import contextlib
import os
import pickletools
import shutil
import tokenize
import uuid
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from jaxset._cli import matrices

# How NumPy's pickle of `np.array(None)` ends: the array's items are a list that holds None.
_LONE_NONE = ["EMPTY_LIST", "NONE", "APPEND", "TUPLE", "BUILD", "STOP"]
# What zipfile, zlib and NumPy's parser of headers raise.
_DAMAGED = (
    ValueError,
    EOFError,
    RuntimeError,
    SyntaxError,
    OverflowError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


class Header(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[zipfile.ZipFile]:
    if not zipfile.is_zipfile(path):
        raise ValueError(
            f"{path} is truncated, pickled or otherwise not an .npz. Write it with numpy.savez."
        )
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except _DAMAGED as error:
        raise ValueError(f"{path} is damaged. Write arrays of numbers with numpy.savez.") from error


def _members(archive: zipfile.ZipFile) -> dict[str, str]:
    return {name.removesuffix(".npy"): name for name in archive.namelist()}


def _holds_none(pickled: bytes) -> bool:
    """The pickle's instructions are only listed."""
    try:
        names = [code.name for code, _, _ in pickletools.genops(pickled)]
    except ValueError:
        return False
    names = [name for name in names if "PUT" not in name and name != "MEMOIZE"]
    return names[-len(_LONE_NONE) :] == _LONE_NONE


def _header(file: IO[bytes]) -> Header | None:
    old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    start = file.tell()
    absent = dtype.hasobject and shape == () and _holds_none(file.read(1024))
    file.seek(start)
    return None if absent else Header(shape, dtype)


def headers(path: Path) -> dict[str, Header]:
    """Each key's shape and dtype. A key that holds `None`, as qpsolvers writes them, is absent."""
    found: dict[str, Header | None] = {}
    with _opened(path) as archive:
        for key, name in _members(archive).items():
            with archive.open(name) as file:
                found[key] = _header(file) if name != key else Header((), np.dtype(bytes))
    return {key: header for key, header in found.items() if header is not None}


def read(path: Path, keys: Iterable[str]) -> dict[str, Any]:
    """A pickled object is a SciPy sparse array, or None if it is anything else."""
    arrays = {}
    with _opened(path) as archive:
        for key in keys:
            with archive.open(_members(archive)[key]) as file:
                if (header := _header(file)) and header.dtype.hasobject:
                    arrays[key] = matrices.from_pickle(file)
                    continue
                file.seek(0)
                arrays[key] = np.lib.format.read_array(file, allow_pickle=False)
    return arrays


def check_writable(path: Path) -> None:
    folder = path.resolve().parent
    if path.is_dir() or not folder.is_dir():
        raise ValueError(f"Cannot write {path}: give a file name in a folder that exists.")
    is_device = path.exists() and not path.is_file()
    if (path.exists() and not os.access(path, os.W_OK)) or not (
        is_device or os.access(folder, os.W_OK)
    ):
        raise ValueError(f"Cannot write {path}: it or its folder is read-only.")


def write(path: Path, arrays: dict[str, Any]) -> None:
    """The file is either whole or as it was, whenever the process is stopped."""
    if path.exists() and not path.is_file():  # a pipe or a device, which must not be replaced
        with path.open("wb") as file:
            return np.savez(file, **arrays)
    path = path.resolve()
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
