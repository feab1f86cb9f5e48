"""Reads the arrays of an .npz file without trusting the sizes that it declares."""

import math
import zipfile
from typing import Any

import numpy as np

from mtaylor.algebra.polys.storage import Array
from mtaylor.errors import SizeError
from mtaylor.space import limits

_MAX_RATIO = 1100  # the most that deflate can compress


class Damage(Exception):
    """What is wrong with a file. `load` adds the file's name."""


def require(condition: Any, problem: str) -> None:
    """Raise `Damage` unless the condition holds."""
    if not condition:
        raise Damage(problem)


def read_array(archive: zipfile.ZipFile, name: str, length: int, kinds: str) -> Array:
    """An array with one of the dtype `kinds`, flattened, from an archive of `length` bytes."""
    require(f"{name}.npy" in archive.namelist(), f"it has no array {name!r}")
    member = archive.getinfo(f"{name}.npy")
    ratio = {zipfile.ZIP_STORED: 1, zipfile.ZIP_DEFLATED: _MAX_RATIO}.get(member.compress_type)
    require(ratio and not member.flag_bits & 1, f"{name!r} is packed in a way that NumPy's is not")
    require(
        member.file_size <= (ratio or 0) * min(member.compress_size, length),
        f"{name!r} declares {member.file_size} bytes, more than the file can hold",
    )
    if member.file_size > limits.memory_limit:
        raise SizeError(
            f"The file's array {name!r} takes {member.file_size} bytes; the limit is "
            f"{limits.memory_limit:.3g}. mt.set_memory_limit raises it."
        )
    with archive.open(member) as file:
        require(np.lib.format.read_magic(file) == (1, 0), f"{name!r} has an unknown layout")
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        require(dtype.kind in kinds and len(shape) < 2, f"{name!r} has the wrong type or shape")
        nbytes = math.prod(shape) * dtype.itemsize
        require(
            file.tell() + nbytes == member.file_size,
            f"{name!r} declares shape {shape}, which is not what it holds",
        )
        array = np.frombuffer(file.read(nbytes), dtype, math.prod(shape))
    return array.astype(dtype.newbyteorder("="), copy=False)
