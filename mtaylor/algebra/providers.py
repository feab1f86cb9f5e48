"""Lets a room use a later one without importing it, and without loading it before it is needed.

``t(offsets)`` is a method of `Taylor`, for example, but composition is built on `Taylor`. So the
method asks for the role "composition", and the package has registered the module that fills it.
"""

import functools
import importlib
from collections.abc import Iterable, Iterator
from typing import Any

_MODULES: dict[str, list[str]] = {}


def register(role: str, package: str, names: Iterable[str]) -> None:
    """Add some modules of `package` to those that fill `role`. Nothing is imported yet."""
    _MODULES.setdefault(role, []).extend(f"{package}.{name}" for name in names)


def each(role: str) -> Iterator[Any]:
    """The modules that fill `role`, each imported only when it is reached."""
    return map(importlib.import_module, _MODULES[role])


@functools.cache
def one(role: str) -> Any:
    """The module that fills `role`."""
    return next(each(role))
