"""What can be seen of a user's function without running it: its handlers and its state."""

import contextlib
import dis
import functools
import io
import itertools
import random
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_DEPTH = 4  # steps from a function to what it names


def _package(x: Any) -> str:
    return str(x.__module__).split(".")[0]


@functools.lru_cache(256)
def _names(code: CodeType) -> frozenset[str]:
    inner = (_names(x) for x in code.co_consts if isinstance(x, CodeType))
    return frozenset(code.co_names).union(*inner)


@functools.lru_cache(256)
def _has_handler(code: CodeType) -> bool:
    return any(step.opname == "POP_EXCEPT" for step in dis.get_instructions(code))


def _parts(x: Any) -> list[Any]:
    """What a call of x may use."""
    if type(x) is MethodType:
        return [x.__func__, x.__self__]
    if type(x) is functools.partial:
        return [x.func, *x.args, *x.keywords.values()]
    if isinstance(x, type | ModuleType):
        return []
    if not isinstance(x, FunctionType):
        with contextlib.suppress(TypeError):  # it has no attributes of its own
            return [*vars(x).values(), *(type(x).__call__,) * callable(x)]
        return []
    if (package := _package(x)) in ("numpy", "scipy"):
        return []
    names = _names(x.__code__) if package != "mtaylor" else frozenset()
    parts = [*map(x.__globals__.get, names), *(x.__defaults__ or ())]
    if not names.isdisjoint(("random", "sample")):  # pandas samples with NumPy's global state
        parts += [np.random, random]
    for cell in x.__closure__ or ():
        with contextlib.suppress(ValueError):  # a variable that has no value yet
            parts.append(cell.cell_contents)
    return parts


def reachable(*roots: Any) -> list[Any]:
    """The roots, and the functions and objects that they name, a few steps deep."""
    found, level = {id(x): x for x in roots}, list(roots)
    for _ in range(_DEPTH):
        new = {id(part): part for x in level for part in _parts(x) if id(part) not in found}
        found.update(new)
        level = list(new.values())
    return list(found.values())


def _functions(objects: list[Any]) -> Iterator[CodeType]:
    for x in objects:
        if type(x) is FunctionType and _package(x) not in ("numpy", "scipy", "mtaylor"):
            yield x.__code__


def may_catch(f: Any) -> bool:
    """Whether f, or a function of the user's that it names, has an exception handler."""
    return any(map(_has_handler, _functions(reachable(f))))


def takes_from_iterator(objects: list[Any]) -> bool:
    """Whether a further run may use up data, as of mini-batches, that were meant for later."""
    return any("next" in _names(code) for code in _functions(objects)) and any(
        isinstance(x, Iterator) and not isinstance(x, itertools.count | io.IOBase) for x in objects
    )


def rewinder(objects: list[Any]) -> Callable[[], None]:
    """A function that puts the random generators among the objects back as they are now."""
    steps: list[Callable[[], Any]] = []
    for x in objects:
        if isinstance(x, np.random.Generator):
            bits = x.bit_generator
            steps.append(functools.partial(setattr, bits, "state", bits.state))
        elif x is np.random or isinstance(x, np.random.RandomState):
            steps.append(functools.partial(x.set_state, x.get_state(legacy=False)))
        elif x is random or type(x) is random.Random:
            steps.append(functools.partial(x.setstate, x.getstate()))

    def rewind() -> None:
        for step in steps:
            step()

    return rewind
