"""NumPy's .npz: a zip archive of arrays. Dots in a name stand for structs."""

import io
import zipfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.lib import format as npy

from .._base.errors import ModelError
from .variables import ARRAY, STRUCT, TEXT, Budget, Variable, Variables, add, check_depth

# NumPy refuses longer headers too.
_HEADER_BYTES = 10_016
SAVE_AS_CSV = (
    "Save each matrix as CSV under its own name (A.csv, B.csv, …) in one folder, and load the folder."
)


def write(tree: dict[str, Any]) -> bytes:
    """Return an uncompressed archive."""
    stream = io.BytesIO()
    np.savez(stream, **dict(_flattened(tree, "")))
    return stream.getvalue()


def read(data: bytes, budget: Budget) -> Variables:
    """Return the arrays of an archive."""
    # The zipfile module builds its whole directory at once, so the entries are counted first.
    budget.variables(data.count(b"PK\x01\x02"))
    archive = zipfile.ZipFile(io.BytesIO(data))
    _check_members(archive.namelist())
    top: Variables = {}
    for member in archive.infolist():
        if not member.filename.endswith(".npy"):
            continue
        *structs, name = member.filename.removesuffix(".npy").split(".")
        check_depth(len(structs))
        level = top
        for struct in structs:
            if struct not in level or level[struct].what != STRUCT:
                add(level, struct, _struct({}))
            level = level[struct].read() if level[struct].what == STRUCT else {}
        add(level, name, _variable(archive, member, budget))
    return top


def _check_members(names: list[str]) -> None:
    """Refuse a zip archive that is not NumPy's. Spreadsheets are zip archives too."""
    if not names or any(name.endswith(".npy") for name in names):
        return
    if any(name.startswith("xl/") or name == "content.xml" for name in names):
        raise ModelError(f"This is a spreadsheet (.xlsx or .ods), which is not read. {SAVE_AS_CSV}")
    raise ModelError(
        f"This is a zip archive of {', '.join(name[:60] for name in names[:5])}{', …' * (len(names) > 5)}, "
        "not NumPy's .npz. Unpack it, and load the model's file or its folder of CSV files."
    )


def _flattened(tree: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in tree.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _struct(variables: Variables) -> Variable:
    return Variable(STRUCT, lambda: variables)


def _variable(archive: zipfile.ZipFile, member: zipfile.ZipInfo, budget: Budget) -> Variable:
    # The other methods cannot be inflated a piece at a time.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or member.flag_bits & 1:
        return Variable("encrypted, or compressed in a way that NumPy does not write")
    with archive.open(member) as stream:
        head = io.BytesIO(stream.read(_HEADER_BYTES))
    version = npy.read_magic(head)
    shape, _, dtype = (npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0)(head)
    if dtype.hasobject:
        return Variable("a pickled Python object, which is never opened: save dense arrays, each by its name")
    text = dtype.kind == "U" and shape == ()
    if not text and dtype.kind not in "biufc":
        return Variable(f"of type {dtype.name}")
    read = partial(_array, archive, member, shape, dtype.itemsize, budget)
    return Variable(TEXT if text else ARRAY, read, shape)


def _array(
    archive: zipfile.ZipFile, member: zipfile.ZipInfo, shape: tuple[int, ...], itemsize: int, budget: Budget
) -> Any:
    budget.block(shape)
    budget.spend(max(member.file_size, itemsize))
    with archive.open(member) as stream:
        return npy.read_array(io.BytesIO(stream.read(member.file_size)), allow_pickle=False)
