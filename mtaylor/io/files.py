"""`save` and `load`."""

import contextlib
import errno
import io
import os
import shutil
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.protocol.numeric import operand
from mtaylor.errors import InputError, InputTypeError, MTaylorError
from mtaylor.io.archive import Damage, read_array, require
from mtaylor.io.dace import check_start, from_dace
from mtaylor.io.layout import from_arrays, to_arrays
from mtaylor.io.text import SHORT_TEXT, NoPolynomialError, check_length

File = str | bytes | os.PathLike[Any] | IO[bytes]

# What zipfile, NumPy's header parser, json and the look-ups in a header raise for bad contents.
_MALFORMED = (
    zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, tokenize.TokenError, SyntaxError,
    ValueError, TypeError, KeyError, ArithmeticError, RecursionError,
)  # fmt: skip


def _path(path: Any, usage: str) -> str:
    if not isinstance(path, str | bytes | os.PathLike):
        raise InputTypeError(
            f"{usage} needs a path or an open binary file first; got {type(path).__name__}."
        )
    return os.fsdecode(path)


@contextlib.contextmanager
def _replacing(path: str) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` only once it is whole and on the disk."""
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe or a device stays what it is
        buffer = io.BytesIO()
        yield buffer
        with open(path, "wb") as file:
            file.write(buffer.getbuffer())
        return
    target = os.path.realpath(path)
    if os.path.exists(target) and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), path)
    temporary = os.path.join(os.path.dirname(target), f".mtaylor-{os.urandom(8).hex()}.tmp")
    try:
        with open(temporary, "xb") as file:
            with contextlib.suppress(OSError):  # there may be no old file, or no modes
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        if error.filename == temporary:
            raise OSError(error.errno, error.strerror, path) from None
        raise
    finally:
        with contextlib.suppress(OSError):
            os.remove(temporary)


def save(path: File, t: Taylor) -> None:
    """Write a polynomial, or an array of them, to a file in NumPy's ``.npz`` format.

    The variables, their limits, the shape, the dtype and every bit of the coefficients are kept. If
    saving fails, a file that was at `path` stays as it was.

    Parameters
    ----------
    path : str, bytes, path-like or binary file
        Exactly the name to write to, since no suffix is added, or a file that is open for writing.
    t : Taylor
        What to save. `load` reads it back.

    Raises
    ------
    TypeError
        If `t` is no `Taylor`, or the file is open in text mode.
    OSError
        If the file cannot be written.

    Notes
    -----
    A file cannot hold an order over a million. With caps or in a product space it cannot hold a cap
    or order over 4096, more than 1024 groups of variables, or very many limits that overlap.

    A value inside a function that runs in a batch or a directional expansion cannot be saved. Save
    the driver's result.

    Examples
    --------
    >>> x = mt.variables(0.0, order=2)
    >>> mt.save("exp.npz", np.exp(x))
    >>> mt.load("exp.npz").coefficients.tolist()
    [1.0, 1.0, 0.5]
    """
    target: Any = path if hasattr(path, "write") else _path(path, "mt.save(path, t)")
    if isinstance(target, io.TextIOBase):
        raise InputTypeError('mt.save writes bytes. Open the file with mode "wb".')
    t = operand(t) if isinstance(t, list | tuple | np.ndarray) else t
    if not isinstance(t, Taylor):
        raise InputTypeError(f"mt.save writes a Taylor; got {type(t).__name__}.")
    arrays: dict[str, Any] = to_arrays(t)
    with _replacing(target) if isinstance(target, str) else contextlib.nullcontext(target) as file:
        np.savez(file, **arrays)


def _load_archive(file: IO[bytes], position: int) -> Taylor:
    """The archive that starts at `position`. `zipfile` finds the last one, wherever that starts."""
    length = file.seek(0, os.SEEK_END)
    try:
        with zipfile.ZipFile(file) as archive:
            require("header.npy" in archive.namelist(), "mt.save did not write this archive")
            require(
                min(member.header_offset for member in archive.infolist()) == position,
                "it is damaged, or was saved to more than once; np.stack joins several polynomials",
            )
            return from_arrays(lambda name, kinds: read_array(archive, name, length, kinds))
    except MTaylorError:
        raise
    except _MALFORMED as error:
        raise Damage(f"it is damaged or cut short ({type(error).__name__}: {error})") from error


def _whole_text(file: IO[Any], start: Any) -> Any:
    """`start` and the rest of the file, which is not read if it is in vain."""
    if len(start) == SHORT_TEXT:
        check_start(start)
        with contextlib.suppress(AttributeError, OSError):  # a stream's length shows as it is read
            check_length(len(start) + os.fstat(file.fileno()).st_size - file.tell())
    parts, length = [start], len(start)
    while part := file.read(SHORT_TEXT):
        parts.append(part)
        length += len(part)
        check_length(length)
        if (
            isinstance(part, bytes) and part.count(0) == SHORT_TEXT
        ):  # as in a file that was given its size but never filled
            raise InputError(f"The text is damaged: by byte {length} it holds only zero bytes.")
    return start[:0].join(parts)


def _load(file: IO[Any]) -> Taylor:
    try:
        start = file.read(SHORT_TEXT)
    except UnicodeDecodeError:
        raise Damage('it is not text in the encoding it was opened with; use mode "rb"') from None
    require(start, "it is empty")
    if start[:4] in (b"PK\x03\x04", b"PK\x05\x06"):
        if file.seekable():
            return _load_archive(file, file.tell() - len(start))
        return _load_archive(io.BytesIO(start + file.read()), 0)
    try:
        return from_dace(_whole_text(file, start))
    except NoPolynomialError:
        raise Damage(
            "it is neither a file of mt.save nor DACE text, nor a table of COSY or a Tpsa({...}) "
            "of madng-tpsa"
        ) from None
    except InputError as error:
        raise Damage(str(error)[0].lower() + str(error)[1:-1]) from None


def load(path: File) -> Taylor:
    """Read a file that `save` wrote, or the text of DACE, COSY or madng-tpsa.

    Nothing in the file is unpickled or run.

    Parameters
    ----------
    path : str, bytes, path-like or binary file
        The name of the file, or a file that is open for reading. Its contents tell its format.

    Returns
    -------
    Taylor
        The polynomial, or the array of them. Text is read as by `io.from_dace`.

    Raises
    ------
    ValueError
        If the file is damaged, foreign, or of a newer format.
    SizeError
        If it is too large for the memory limit.
    OSError
        If it cannot be opened.

    Notes
    -----
    Sizes are checked before anything is allocated. An open file must hold one `Taylor`, from its
    position to its end. To set the order or names of a text, pass the file's bytes to
    `io.from_dace`.

    Examples
    --------
    >>> mt.save("state.npz", mt.variables([1.0, 2.0], order=3, names=["q", "p"]))
    >>> state = mt.load("state.npz")
    >>> state.value.tolist(), state.order, state.space.names
    ([1.0, 2.0], 3, ('q', 'p'))
    """
    source: Any = path if hasattr(path, "read") else _path(path, "mt.load(path)")
    try:
        if not isinstance(source, str):
            return _load(source)
        with open(source, "rb") as file:
            return _load(file)
    except Damage as damage:
        name = repr(source) if isinstance(source, str) else "the file"
        raise InputError(f"Cannot load {name}: {damage}.") from damage.__cause__
