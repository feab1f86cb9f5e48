"""Makes ``z.real`` and ``z.imag`` act as views.

They hold entries of their own. So for as long as a part or a view of it lives, each assignment to
it or to z is repeated in the other, for the entries that it has changed.
"""

import weakref
from typing import Any, NamedTuple

import numpy as np


class _Link(NamedTuple):
    whole: Any
    function: Any  # np.real or np.imag
    entries: "weakref.ref[Any]"  # of the part


links: dict[int, _Link] = {}  # by the id of the part's memory
_parts_of: dict[int, set[int]] = {}  # the keys of `links`, by the id of the whole's memory


def _memory(array: Any) -> Any:
    """The ndarray that holds the entries of `array` and of all its views."""
    entries = array._entries
    return entries.base if isinstance(entries.base, np.ndarray) else entries


def linked_part(whole: Any, function: Any) -> Any:
    """``np.real`` or ``np.imag`` of an array. A real one's ``imag`` is read-only, as NumPy's."""
    part = whole._complex_part(function)
    if whole.dtype.kind == "f":
        part._entries.flags.writeable = False
        return part
    entries = part._entries.copy()
    key, source = id(entries), id(_memory(whole))
    siblings = _parts_of.setdefault(source, set())
    siblings.add(key)

    def forget(_: Any) -> None:
        siblings.discard(key)
        if not siblings:
            _parts_of.pop(source, None)
        del links[key]

    links[key] = _Link(whole, function, weakref.ref(entries, forget))
    shown = entries if whole._entries.flags.writeable else np.broadcast_to(entries, entries.shape)
    return whole._real_array(shown)


def with_part(whole: Any, function: Any, part: Any) -> Any:
    """The numbers `whole`, with another real or imaginary part."""
    if function is np.imag:
        return whole._complex_part(np.real) + 1j * part
    if whole.dtype == object:  # real objects must stay real
        return part + (whole - whole._complex_part(np.real))
    return part + 1j * whole._complex_part(np.imag)


def assign(array: Any, key: Any, value: Any) -> None:
    """``array[key] = value``, which reaches the whole of a part and the parts of a whole."""
    memory = _memory(array)
    link = links.get(id(memory))
    if link is None:
        return _assign_whole(array, key, value)
    before = memory.copy()
    _assign_whole(array, key, value)
    if (changed := memory != before).any():
        whole, part = link.whole, link.whole._real_array(memory)
        assign(whole, changed, with_part(whole[changed], link.function, part[changed]))


def _assign_whole(array: Any, key: Any, value: Any) -> None:
    found = filter(None, map(links.get, tuple(_parts_of.get(id(_memory(array)), ()))))
    watched = [(link, link.entries(), link.whole._entries.copy()) for link in found]
    array._assign(key, value)
    for (whole, function, _), entries, before in watched:
        if entries is not None and (changed := whole._entries != before).any():
            part = whole._real_array(entries)
            _assign_whole(part, changed, whole[changed]._complex_part(function))
