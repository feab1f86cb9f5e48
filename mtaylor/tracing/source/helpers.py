"""The functions that generated code may need. Each is printed only if it is called.

Numbers that carry derivatives are known by their method ``_constant_part``, so that the code can
be differentiated again without importing anything for it.
"""

import re

from mtaylor.algebra.linalg.systems import SINGULAR_CHANGE
from mtaylor.kernel.machine import MODEST_GAIN

_TEXT = '''
def _evaluate(formulas, shapes, *inputs):
    """Check the inputs, and run the formulas on them with one axis of points in front."""
    arrays = [x if hasattr(x, "_constant_part") else np.asarray(x) for x in inputs]
    leading, carriers = [], []
    for x, shape in zip(arrays, shapes):
        extra = x.ndim - len(shape)
        if extra < 0 or x.shape[extra:] != shape:
            raise ValueError(
                f"Input {len(leading) + 1} must have shape {shape}, or that behind a leading "
                f"axis of points; got {x.shape}."
            )
        if x.dtype.kind not in "biufO":
            raise TypeError(f"Input {len(leading) + 1} must be real numbers; got {x.dtype}.")
        leading.append(x.shape[:extra])
        entries = x.flat if isinstance(x, np.ndarray) and x.dtype == object else [x]
        carriers += [entry for entry in entries if hasattr(entry, "_constant_part")]
    points = np.broadcast_shapes(*leading)
    zero = sum(np.zeros((), like=x) for x in carriers)  # it gives all inputs one number type
    arrays = [x - zero if carriers else np.asarray(x, float) for x in arrays]
    arrays = [np.broadcast_to(x, points + s).reshape(-1, *s) for x, s in zip(arrays, shapes)]
    results = formulas(*arrays)[0] if carriers else _keep_range(formulas, arrays)
    finite = []

    def unfolded(x):
        if isinstance(x, tuple):
            return tuple(map(unfolded, x))
        finite.append(bool(carriers) or np.isfinite(x).all())
        x = x.reshape(points + x.shape[1:])
        return x[()] if isinstance(x, np.ndarray) else x

    results, mode = unfolded(results), np.geterr()["invalid"]
    if not all(finite) and mode != "ignore":
        message = "Some derivatives are not finite: they overflow, or do not exist at the point."
        if mode == "raise":
            raise FloatingPointError(message)
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return results


def _keep_range(formulas, arrays):
    """Run in doubles. A term that underflows matters only if it meets a large factor, so after
    an underflow or overflow, the points that have a large step are computed in long doubles."""
    faults = []
    with np.errstate(all="ignore", under="call", over="call", call=lambda *_: faults.append(1)):
        results, steps = formulas(*arrays)
    again = np.zeros(len(arrays[0]), bool)
    for x in steps.values() if faults else ():
        if np.ndim(x) and x.size:
            sizes = np.abs(x).reshape(len(again), -1)
            again |= ((sizes > MODEST_GAIN) & (sizes < np.inf)).any(axis=1)

    def mend(old, new):
        if isinstance(old, tuple):
            return tuple(map(mend, old, new))
        old[again] = new
        return old

    if again.any() and np.finfo(np.longdouble).maxexp <= 1024:
        message = "Some terms leave the range of floats, so derivatives may be wrong. Use mt.trace."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    elif again.any():
        with np.errstate(all="ignore"):
            results = mend(results, formulas(*_lengthen([x[again] for x in arrays]))[0])
    return results


def _lengthen(x, real=np.longdouble, imaginary=np.clongdouble):
    """Long doubles for the arrays in x, or with other types given, plain arrays of those."""
    if isinstance(x, (tuple, list)):
        return (list if isinstance(x, list) else tuple)(_lengthen(y, real, imaginary) for y in x)
    if not isinstance(x, np.ndarray):
        return x
    x = np.asarray(x, {"f": real, "c": imaginary}.get(x.dtype.kind))
    return x.view(_Long) if real is np.longdouble else x


class _Long(np.ndarray):
    """Long doubles, which are rounded for the functions that take only doubles."""

    def __array_ufunc__(self, ufunc, method, *inputs, **options):
        plain = lambda arrays: tuple(np.asarray(x) if type(x) is _Long else x for x in arrays)
        if "out" in options:
            options["out"] = plain(options["out"])
        long = any("g" in loop for loop in ufunc.types) or ufunc.__name__.startswith("bitwise")
        inputs = plain(inputs) if long else _lengthen(inputs, float, complex)
        return _lengthen(getattr(ufunc, method)(*inputs, **options))

    def __array_function__(self, function, types, args, options):
        if function.__module__ == "numpy.linalg":
            return _lengthen(function(*_lengthen(args, float, complex), **options))
        return _lengthen(super().__array_function__(function, types, args, options))


def _result(slopes, value):
    """A new array of the slopes, with NaN wherever the function's value is NaN."""
    factor = np.where(np.isnan(_constant(value)), np.nan, 1.0)
    return slopes * factor.reshape(factor.shape + (1,) * (slopes.ndim - factor.ndim))


def _require(found, expected):
    """These formulas hold on one path through the function only."""
    if np.any(np.asarray(found) != expected):
        raise ValueError(
            "The inputs take another branch of the function than the examples did, so this code "
            "does not hold for them. Generate it again from examples on that branch, or write "
            "the branch with np.where."
        )


def _warn_of_ties(tied):
    """Numbers that carry derivatives give this warning themselves."""
    if type(tied) is np.ndarray and tied.any():
        message = (
            "Values tie at a branch, or nearly so, and the derivatives may hold on one side only. "
            "If the branch ends an iteration, solve with mt.implicit."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=6)


def _constant(x):
    """x, which counts as a constant if this code is differentiated again."""
    return x._constant_part() if hasattr(x, "_constant_part") else x


def _cofactors(a, *directions):
    """The gradient of det at a, differentiated once along each direction, for any rank."""
    n = a.shape[-1]
    rows = np.eye(n, dtype=bool)[:, :, None]
    if not directions:  # entry (i, j) is the determinant with the j-th unit vector as row i
        return np.linalg.det(np.where(rows[:, None], np.eye(n)[:, None], a[..., None, None, :, :]))
    total = 0.0
    for row in rows:  # det is linear in each row
        others = [np.where(row, 0.0, v) for v in directions[1:]]
        total = total + np.where(row, 0.0, _cofactors(np.where(row, directions[0], a), *others))
    return total


def _mark_singular(a):
    """NaN for a matrix that is singular to working precision, and 1 for any other."""
    a = _constant(a)
    zero = (np.linalg.slogdet(a)[0] == 0)[..., None, None]
    a = np.where(zero, np.eye(a.shape[-1]), a)
    loss = np.abs(a * np.swapaxes(np.linalg.inv(a), -1, -2)).sum(axis=(-2, -1), keepdims=True)
    return np.where(zero | (loss * np.finfo(float).eps > SINGULAR_CHANGE), np.nan, 1.0)


def _solve_or_nan(a, b):
    """A solution, or NaN if the matrix is singular to working precision."""
    return np.linalg.solve(a, b) * _mark_singular(a)


def _separation(levels, with_zero):
    """1 for each pair of levels too close to tell apart, and NaN for each level in a pair."""
    levels = _constant(levels)
    limit = np.finfo(float).eps ** (2 / 3) * np.abs(levels).max(axis=-1, keepdims=True)
    near = np.where(np.abs(levels[..., None] - levels[..., None, :]) <= limit[..., None], 1.0, 0.0)
    lost = (near.sum(axis=-2) > 1.5) | ((levels <= limit) & with_zero)
    return near, np.where(lost, np.nan, 1.0)


def _mark_pivots(r, rows):
    """NaN for the columns of a real QR that have no derivative, and for pivots not to divide by."""
    size = np.abs(_constant(r))
    limit = 4 * rows * np.finfo(float).eps * size.max(axis=-2)
    free = np.arange(r.shape[-1]) == rows - 1
    small = np.where((np.diagonal(size, 0, -2, -1) <= limit) & ~free, np.nan, 1.0)
    lost = np.cumprod(small, axis=-1)[..., None, :]
    return lost, np.where(free, np.nan, lost)


def _guard(slopes, marks):
    """The slopes, with NaN where one that is marked with NaN is not zero."""
    return slopes * np.where(np.where(np.isnan(marks), slopes, 0.0) != 0, np.nan, 1.0)


def _expm(a):
    """SciPy's function does not take numbers that carry derivatives."""
    if hasattr(a, "_constant_part"):
        return importlib.import_module("mtaylor.linalg").expm(a)
    return scipy.linalg.expm(a) if type(a) is np.ndarray else _lengthen(_expm(np.array(a, float)))
'''.replace("SINGULAR_CHANGE", repr(SINGULAR_CHANGE)).replace("MODEST_GAIN", f"{MODEST_GAIN:.2g}")

HELPERS = {part[part.index("_") : part.index("(")]: part for part in _TEXT.strip().split("\n\n\n")}

_WRAPPER = '''\
def _{name}({names}):
    """SciPy's function does not take numbers that carry derivatives."""
    if hasattr({last}, "_constant_part"):
        rules = importlib.import_module("mtaylor.algebra.rules")
        return rules.named_function("{name}")({names})
    return {call}'''


def wrapper(name: str, count: int, source: str) -> str:
    """The helper for a function of the rule table that is no ufunc."""
    names = "abcd"[:count]
    return _WRAPPER.format(
        name=name, names=", ".join(names), last=names[-1], call=source.format(*names)
    )


def needed(text: str, helpers: dict[str, str]) -> list[str]:
    """The helpers that `text` calls, directly or through each other."""
    names, texts = set[str](), [text]
    for caller in texts:  # grows as it goes
        for name in set(re.findall(r"\b(_\w+)[()]", caller)) & helpers.keys() - names:
            names.add(name)
            texts.append(helpers[name])
    return [helper for name, helper in helpers.items() if name in names]


def imports(text: str) -> str:
    """The import statements that `text` needs."""
    standard = [m for m in ("importlib", "warnings") if re.search(rf"\b{m}\.(imp|warn)", text)]
    others = ["numpy as np", *sorted(set(re.findall(r"\b(scipy\.(?:special|linalg))\.", text)))]
    return "\n\n".join("\n".join(f"import {m}" for m in group) for group in (standard, others))
