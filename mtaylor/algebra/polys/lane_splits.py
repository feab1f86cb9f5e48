"""Branches when one run of a function stands for many points."""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from mtaylor.kernel.ring import Lanes

R = TypeVar("R")

_marks: dict[Lanes | None, list[BaseException]] = {}  # of the lanes that `heeding` is running

_LOGICAL = {
    np.bitwise_and, np.bitwise_or, np.bitwise_xor, np.invert, np.equal, np.not_equal,
    np.logical_and, np.logical_or, np.logical_xor, np.logical_not,
}  # fmt: skip


class Directions(Lanes):
    """One strip of directions in `n` variables.

    `reported` holds the warnings of ties that any strip has given, or is None for a strip that
    gives none. `place` is words for the point if it is one of a batch.
    """

    def __init__(
        self,
        count: int,
        is_complex: bool,
        probe: bool,
        n: int,
        reported: set[str] | None,
        place: str,
    ) -> None:
        super().__init__(count, complex_directions=is_complex, probe=probe)
        self.n, self.reported, self.place = n, reported, place


class Split(BaseException):
    """The lanes need different paths. Their driver runs the function again for each label.

    It is no `Exception`, so most handlers in the user's function let it pass. For the others, it
    leaves a mark that `heeding` finds.
    """

    def __init__(self, lanes: Lanes, labels: NDArray[Any]) -> None:
        super().__init__("the points of a batch cannot be used after their mt.expand has returned")
        self.lanes, self.labels = lanes, labels
        _marks.get(lanes, []).append(self)


class ComplexNumbers(BaseException):
    """A complex number met complex directions, which stand for a real function."""

    def __init__(self, lanes: Lanes) -> None:
        super().__init__("directions cannot be used after their driver has returned")
        self.lanes = lanes
        _marks.get(lanes, []).append(self)


def heeding(lanes: Lanes | None, run: Callable[..., R], *args: Any) -> R:
    """``run(*args)``, unless it meets a `Split` or `ComplexNumbers` of `lanes`.

    The first of those is raised, even if the user's function swallowed it or raised another error.
    """
    if lanes is None or lanes in _marks:
        return run(*args)
    marks = _marks[lanes] = []
    try:
        try:
            result = run(*args)
        except Exception:
            if not marks:
                raise
        if marks:
            raise marks[0]
        return result
    finally:
        del _marks[lanes]
        marks.clear()  # their tracebacks hold this frame, and all the intermediates


def is_running(lanes: Lanes) -> bool:
    """Whether a driver would hear of a `Split` of these lanes."""
    return lanes in _marks


def uniform(lanes: Lanes | None, by_lane: NDArray[Any]) -> NDArray[Any]:
    """What every lane (the last axis) holds. If they differ, the batch is split."""
    first = by_lane[..., :1]
    if lanes is not None and lanes.points is not None:
        differs = (by_lane != first) & ((by_lane == by_lane) | (first == first))
        if differs.any():
            columns = by_lane.reshape(-1, lanes.count)
            _, labels = np.unique(
                columns[differs.reshape(columns.shape).any(axis=1)][0], return_inverse=True
            )
            raise Split(lanes, labels)
    return by_lane[..., 0]


def truth(lanes: Lanes | None, bits: NDArray[np.bool_]) -> Any:
    """Booleans for each lane as a plain array if the lanes agree, else as a `LaneMask`."""
    if lanes is None or lanes.points is None or (bits == bits[..., :1]).all():
        return bits[..., 0][()]
    return LaneMask(lanes, bits)


def mask_bits(condition: Any, lanes: Lanes | None) -> NDArray[np.bool_]:
    """A condition as booleans with a lanes axis."""
    if isinstance(condition, LaneMask) and condition._lanes is lanes:
        return condition._bits
    return np.asarray(condition, bool)[..., None]


class LaneMask(NDArrayOperatorsMixin):
    """The result of a comparison that differs between the points of a batch.

    Logic, ``np.where`` and arithmetic with Taylor numbers keep the batch together. Any other use
    needs one answer, and splits it.
    """

    dtype = np.dtype(bool)

    def __init__(self, lanes: Lanes, bits: NDArray[np.bool_]) -> None:
        self._lanes, self._bits = lanes, bits
        self.shape, self.ndim = bits.shape[:-1], bits.ndim - 1

    def _split(self) -> NoReturn:
        uniform(self._lanes, self._bits)
        raise AssertionError("a LaneMask's lanes always differ")

    def __bool__(self) -> bool:
        self._split()

    def __index__(self) -> int:
        self._split()

    def __float__(self) -> float:
        self._split()

    def __array__(self, dtype: Any = None, copy: Any = None) -> NoReturn:
        self._split()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        self._split()

    def __len__(self) -> int:
        return len(self._bits[..., 0])

    def __getitem__(self, key: Any) -> Any:
        flat = np.arange(self._bits[..., 0].size).reshape(self.shape)[key]
        return truth(self._lanes, self._bits.reshape(-1, self._lanes.count)[flat])

    def __setitem__(self, key: Any, value: Any) -> None:
        self._split()

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if any(hasattr(x, "_constant_part") for x in inputs):
            return NotImplemented
        boolean = all(isinstance(x, LaneMask) or np.asarray(x).dtype == bool for x in inputs)
        if ufunc not in _LOGICAL or method != "__call__" or options or not boolean:
            self._split()
        return truth(self._lanes, ufunc(*(mask_bits(x, self._lanes) for x in inputs)))
