"""DACEyPy and madng-tpsa behind one small interface, each set up to run as fast as it can."""

from collections.abc import Sequence
from typing import Any

import madng_tpsa
import numpy as np
from daceypy import DA, DACEException
from harness import agree

import mtaylor as mt

NAMES = ("DACEyPy", "madng-tpsa")


class Dace:
    name = NAMES[0]

    def __init__(self, n: int, order: int) -> None:
        DA.cache_disable()
        DA.init(order, n)
        DA.setEps(0)
        DA.cache_enable()

    def variables(self, point: Sequence[float]) -> list[Any]:
        return [DA(i + 1) + float(x) for i, x in enumerate(point)]

    def polynomial(self, t: mt.Taylor) -> Any:
        result = DA(0.0)
        for powers, value in zip(t.exponents.tolist(), t.coefficients.tolist(), strict=True):
            result.setCoefficient(powers, value)
        return result

    def coefficient(self, polynomial: Any, powers: list[int]) -> float:
        return polynomial.getCoefficient(powers)


class Madng:
    name = NAMES[1]

    def __init__(self, n: int, order: int) -> None:
        self.descriptor = madng_tpsa.Descriptor(n, order)

    def variables(self, point: Sequence[float]) -> list[Any]:
        return list(self.descriptor.vars([float(x) for x in point]))

    def polynomial(self, t: mt.Taylor) -> Any:
        result = self.descriptor.zero()
        for powers, value in zip(t.exponents.tolist(), t.coefficients.tolist(), strict=True):
            result.set(powers, value)
        return result

    def coefficient(self, polynomial: Any, powers: list[int]) -> float:
        return polynomial.get(powers)


def start(n: int, order: int) -> list[Any]:
    """The peers that can work at this size. DACE's index tables cannot hold many variables."""
    try:
        return [Dace(n, order), Madng(n, order)]
    except DACEException:
        return [Madng(n, order)]


def check(ours: mt.Taylor, peer: Any, theirs: Any, what: str) -> None:
    """Compare up to 40 coefficients of every degree, relative to the largest of them."""
    exponents, coefficients = ours.exponents, ours.coefficients
    for degree in range(ours.order + 1):
        places = np.flatnonzero(exponents.sum(axis=1) == degree)
        places = np.union1d(
            places[:: len(places) // 40 + 1], places[abs(coefficients[places]).argmax()]
        )
        found = [peer.coefficient(theirs, exponents[i].tolist()) for i in places]
        agree(coefficients[places], found, f"{what}, degree {degree}, {peer.name}", 1e-7)
