"""Reads the ``distributions`` argument of `moments`: one `Marginal` for each variable."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from mtaylor.algebra.maps.distributions import Atoms, Continuous, Lattice, Marginal, Mixture
from mtaylor.errors import InputError, InputTypeError
from mtaylor.space.space import Space, position


def _parameters(distribution: Any) -> dict[str, Any]:
    """The arguments of a frozen distribution by name."""
    shapes = (distribution.dist.shapes or "").replace(",", " ").split()
    return dict(zip([*shapes, "loc", "scale"], distribution.args, strict=False)) | distribution.kwds


def _is_frozen(distribution: Any) -> bool:
    return all(hasattr(distribution, name) for name in ("dist", "args", "kwds"))


def _is_discrete(law: Any) -> bool:
    """SciPy's continuous objects have a ``pmf`` too, and for transformed ones it never returns."""
    kinds = {kind.__name__ for kind in type(getattr(law, "dist", law)).__mro__}
    if kinds & {"rv_continuous", "ContinuousDistribution"}:
        return False
    return hasattr(law, "pmf") and bool(law.pmf(law.median()) > 0)


def _standard(law: Any, name: str) -> Marginal:
    median = law.median()
    if np.ndim(median):
        raise InputError(
            f"The distribution of {name!r} has parameters of shape {np.shape(median)}. Give "
            "a list with one distribution for each variable."
        )
    if not np.isfinite(median):
        raise InputError(f"The distribution of {name!r} has invalid parameters.")
    if getattr(getattr(law, "dist", None), "name", None) == "vonmises":
        from scipy.stats import vonmises_line

        law = vonmises_line(*law.args, **law.kwds)  # one turn; SciPy's density repeats for ever
    if hasattr(getattr(law, "dist", None), "xk"):
        return Atoms(law.dist.xk.astype(float), law.dist.pk)
    return Lattice(law) if _is_discrete(law) else Continuous(law)


def _read(given: Any, name: str) -> Marginal:
    if isinstance(given, numbers.Real) and np.isfinite(float(given)):
        return Marginal(float(given))
    if hasattr(given, "freeze") and not getattr(given, "shapes", None):
        given = given.freeze()
    if isinstance(given, type) or not (_is_frozen(given) or hasattr(given, "icdf")):
        raise InputTypeError(
            f"The offset of {name!r} needs a finite number or a scipy.stats distribution of one "
            f"variable with its parameters, such as norm(0, 0.1); got {given!r}. For correlated "
            "offsets, first compose with a Cholesky factor times independent variables."
        )
    if hasattr(given, "components"):
        return Mixture([_read(part, name) for part in given.components], given.weights)
    if not _is_frozen(given):
        return _standard(given, name)
    # Taking out the location and the scale keeps the digits of a narrow distribution.
    parameters = _parameters(given)
    if np.ndim(given.support()[0]):
        return _standard(given, name)
    location, scale = float(parameters.pop("loc", 0)), float(parameters.pop("scale", 1))
    if not (np.isfinite(location) and 0 <= scale < np.inf):
        raise InputError(f"The distribution of {name!r} has invalid parameters.")
    found = _standard(given.dist(**parameters), name)
    found.centre, found.scale = location + scale * found.centre, scale * found.scale
    return found


def _one_for_each(given: Any, space: Space) -> list[Any]:
    if isinstance(given, Mapping):
        found = {position(space, variable): law for variable, law in given.items()}
        if missing := [name for v, name in enumerate(space.names) if v not in found]:
            raise InputError(
                f"distributions has no entry for {missing[0]!r}. Give 0 to hold it at its point."
            )
        return [found[v] for v in range(space.n)]
    if _is_frozen(given) and np.ndim(given.support()[0]):
        parameters = _parameters(given)
        rows = np.broadcast(*parameters.values(), 0)
        return [given.dist(**dict(zip(parameters, row, strict=False))) for row in rows]
    if isinstance(given, list | tuple | np.ndarray):
        return list(np.array(given, object).ravel())
    return [given] * space.n


@np.errstate(all="ignore")
def read_marginals(given: Any, space: Space) -> list[Marginal]:
    """Variables that are given the same object share one `Marginal`."""
    laws = _one_for_each(given, space)
    if len(laws) != space.n:
        raise InputError(
            f"distributions needs one entry for each of the {space.n} variables; got {len(laws)}."
        )
    if all(isinstance(law, numbers.Real) for law in laws):
        raise InputError(
            "Nothing is random: a number is a fixed offset. For standard deviations, give "
            "scipy.stats.norm(0, deviations); for the value at fixed offsets, call t(offsets)."
        )
    found: dict[int, Marginal] = {}
    for law, name in zip(laws, space.names, strict=True):
        if id(law) not in found:
            found[id(law)] = _read(law, name)
    return [found[id(law)] for law in laws]
