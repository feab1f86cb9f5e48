"""Pictures of approximations, coefficients and sparsity. They need Matplotlib.

Each function draws on the axes `ax`, or on a new figure, and returns the axes.
"""

import importlib
import re
import weakref
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mtaylor.algebra.calls.user_calls import read_args
from mtaylor.algebra.maps.composition import read_map
from mtaylor.algebra.maps.convergence import degree_sizes
from mtaylor.algebra.protocol.dtypes import read_numbers
from mtaylor.drivers import expand
from mtaylor.errors import InputError
from mtaylor.space.limits import whole_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["approximations", "coefficients", "sparsity"]

_SAMPLES = 401
_MAX_LEGEND = 10
_MAX_CELLS = 100  # a pattern with more rows or columns is drawn with markers
# Dollars enclose a formula only if they touch it and no digit follows, unlike in "$5 to $10".
_WITH_FORMULAS = re.compile(r"[^$]*(\$(?!\s)[^$]+(?<!\s)\$(?!\d)[^$]*)+")
_labelled: "weakref.WeakSet[Any]" = weakref.WeakSet()  # the lines that have a label of the user's


def __dir__() -> list[str]:
    return __all__


def _matplotlib(module: str) -> Any:
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise ImportError(
            "mt.plot needs Matplotlib. Install it with: pip install matplotlib"
        ) from error


def _axes(ax: "Axes | None") -> "Axes":
    return _matplotlib("pyplot").subplots(layout="constrained")[1] if ax is None else ax


def _tick_whole_numbers(*axes: Any) -> None:
    for axis in axes:
        axis.set_major_locator(_matplotlib("ticker").MaxNLocator(integer=True, min_n_ticks=1))


def _has_formulas(label: str) -> bool:
    """Whether a label is meant for Matplotlib's mathtext, and is valid in it."""
    if not _WITH_FORMULAS.fullmatch(label.replace(r"\$", "S")):
        return False
    if _matplotlib("pyplot").rcParams["text.usetex"]:  # LaTeX knows more than mathtext
        return True
    try:
        for line in label.split("\n"):
            _matplotlib("mathtext").MathTextParser("path").parse(line)
    except ValueError:
        return False
    return True


def _legend(ax: "Axes") -> None:
    """A legend with the user's labels as given.

    Left alone, Matplotlib drops a label that starts with an underscore, and takes whatever is
    between two dollars for a formula.
    """
    usual = ax.get_legend_handles_labels()[0]
    lines = [line for line in ax.lines if line in _labelled or line in usual]
    handles = lines + [handle for handle in usual if handle not in lines]
    legend = ax.legend(handles, ["label"] * len(handles))
    for handle, text in zip(handles, legend.get_texts(), strict=True):
        label = str(handle.get_label())
        text.set_text(label)
        if handle in _labelled and not _has_formulas(label):
            text.set(parse_math=False, usetex=False)


def _real(given: Any, what: str) -> Any:
    return read_numbers(given, what, float)


def _sample(f: Callable[[Any], Any], abscissae: Any) -> Any:
    """f at each abscissa, with gaps where it has no real value."""
    values = np.full(len(abscissae), np.nan)
    with np.errstate(all="ignore"):
        for i, x in enumerate(abscissae):
            try:
                value = np.asarray(f(x), complex).item()
            except (ArithmeticError, ValueError):
                continue
            values[i] = np.nan if value.imag or not np.isfinite(value) else value.real
    return values


def approximations(
    f: Callable[..., Any],
    point: Any,
    orders: int | Iterable[int] = (1, 2, 4, 8),
    *,
    interval: tuple[float, float] | None = None,
    direction: ArrayLike | None = None,
    args: Any = (),
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a real scalar function beside its Taylor polynomials about a point.

    Parameters
    ----------
    f : callable
        ``f(x, *args)``, which returns one real number.
    point : array_like
        The point to expand about.
    orders : int or iterable of int, optional
        The orders of the polynomials, each of which gets a curve.
    interval : (float, float), optional
        The range of x, or of t. By default it reaches half as far again as the estimated radius of
        convergence, or 2 each way where there is no such estimate.
    direction : array_like, optional
        Shaped like `point`. The function is drawn along the line ``point + t * direction``. A
        function of several variables needs it.
    args : tuple, optional
        Further arguments of `f`. Anything but a tuple counts as one argument.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that hold the picture.

    Raises
    ------
    ImportError
        If Matplotlib is not installed.

    Notes
    -----
    The function is called once for the polynomials, and 401 times on floats.

    Examples
    --------
    >>> ax = mt.plot.approximations(np.sin, 0.0, orders=[1, 3], interval=(-3, 3))
    >>> ax.get_legend_handles_labels()[1]
    ['function', 'order 1', 'order 3']
    """
    given = orders if isinstance(orders, Iterable) else [orders]
    wanted = [whole_number(order, "Each order") for order in given]
    point, extra = _real(point, "The point"), read_args(args)
    if direction is None and point.size != 1:
        raise InputError(
            f"A function of {point.size} variables is drawn along a line. Give direction=, shaped "
            "like the point."
        )
    step = np.ones(point.shape) if direction is None else _real(direction, "The direction")
    if step.shape != point.shape or not step.any():
        raise InputError(f"direction must have shape {point.shape}, and not be zero; got {step}.")

    def along(t: Any) -> Any:
        return f(point + t * step, *extra)

    series = expand(along, 0.0, max([12, *wanted]))
    if series.size != 1 or series.dtype.kind == "c":
        raise InputError(
            f"The function must give one real number; got shape {series.shape} and dtype "
            f"{series.dtype}. Pick a part, as in lambda x: f(x)[0].real."
        )
    series, centre = series.reshape(()), point.item() if direction is None else 0.0
    if interval is None:
        radius = series.radius() if series.order >= 2 else np.nan
        reach = 1.5 * radius if 0 < radius < np.inf else 2.0
        interval = (centre - reach, centre + reach)
    ends = _real(interval, "The interval")
    if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
        raise InputError(f"interval must be two finite numbers, the lower first; got {interval!r}.")
    x = np.linspace(ends[0], ends[1], _SAMPLES)
    exact = _sample(along, x - centre)
    curves = [series.truncate(order)((x - centre)[:, None]) for order in wanted]

    ax = _axes(ax)
    (line,) = ax.plot(x, exact, color="black", linewidth=2.5, label="function")
    for order, curve in zip(wanted, curves, strict=True):
        ax.plot(x, curve, linewidth=1.3, label=f"order {order}")
    ax.plot(centre, series.value, "o", color="black")
    if np.isfinite(exact).any():  # neither a pole nor a runaway polynomial may set the scale
        low, high = np.nanpercentile([*exact, *[series.value] * 40], [5, 95])
        margin = 0.5 * (high - low) or max(abs(high), 1.0)
        ax.set_ylim(low - margin, high + margin)
        side = (exact > high + margin) * 1 - (exact < low - margin)
        poles = np.flatnonzero(side[:-1] * side[1:] < 0) + 1  # it leaps over the whole picture
        line.set_data(np.insert(x, poles, x[poles]), np.insert(exact, poles, np.nan))
    ax.set(xlim=ends, xlabel="x" if direction is None else "t, in point + t · direction")
    _legend(ax)
    return ax


def coefficients(
    t: Any, *, labels: Iterable[str] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the sum of the magnitudes of the coefficients of each degree, on a logarithmic scale.

    A straight line means a finite radius of convergence. Degrees whose sum is zero or not finite
    are left out.

    Parameters
    ----------
    t : Taylor
        A polynomial, or an array of them. Each entry gets a line.
    labels : iterable of str, optional
        A name for each entry, for the legend. By default an entry is named by its index. A label is
        shown as given, except that a valid formula such as ``$x^2$`` is typeset.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that hold the picture.

    Raises
    ------
    ImportError
        If Matplotlib is not installed.

    Notes
    -----
    With caps or in a product space, only the terms that the space holds are summed.

    Examples
    --------
    >>> x = mt.variables(0.0, order=4)
    >>> ax = mt.plot.coefficients(1 / (1 - 2 * x))
    >>> ax.lines[0].get_ydata().tolist()
    [1.0, 2.0, 4.0, 8.0, 16.0]
    """
    t = read_map(t, "t")
    if isinstance(labels, str) and t.size == 1:
        labels = [labels]
    names = [str(list(i)) for i in np.ndindex(t.shape)] if labels is None else list(labels)
    if len(names) != t.size:
        raise InputError(f"labels needs one for each of the {t.size} entries; got {len(names)}.")
    sizes = degree_sizes(t).astype(float)
    ax = _axes(ax)
    for name, row in zip(names, sizes, strict=True):
        degrees = np.flatnonzero((row > 0) & np.isfinite(row))
        (line,) = ax.plot(degrees, row[degrees], "o-", markersize=4)
        line.set_label(name)
        if labels is not None:
            _labelled.add(line)
    ax.set(yscale="log", xlabel="degree", ylabel="sum of |coefficients|")
    ax.set_xlim(-0.5, sizes.shape[1] - 0.5)
    _tick_whole_numbers(ax.xaxis)
    if t.size and (labels is not None or 1 < t.size <= _MAX_LEGEND):
        _legend(ax)
    return ax


def _read_pattern(pattern: Any) -> Any:
    from scipy import sparse

    given = pattern if sparse.issparse(pattern) else read_numbers(pattern, "The pattern") != 0
    if given.ndim != 2 or 0 in given.shape:
        raise InputError(f"The pattern must be a matrix that is not empty; got {given.shape}.")
    found = sparse.coo_array(given)  # a stored zero is part of the structure
    return sparse.csr_array((np.ones(found.nnz, bool), (found.row, found.col)), found.shape)


def sparsity(pattern: Any, *, symmetric: bool = False, ax: "Axes | None" = None) -> "Axes":
    """Draw a sparsity pattern, with one colour for the columns that can share a sweep.

    Parameters
    ----------
    pattern : sparse matrix or array_like
        A SciPy sparse matrix, such as ``g.sparsity(1)`` of a recording g, or a dense one. A zero
        that a sparse matrix stores counts as an entry.
    symmetric : bool, optional
        Pass True for a Hessian, whose symmetry lets it do with fewer colours.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that hold the picture.

    Raises
    ------
    ImportError
        If Matplotlib is not installed.

    Notes
    -----
    Columns are coloured. Pass the transpose to see the colouring for reverse sweeps.

    Examples
    --------
    >>> g = mt.trace(lambda x: x[1:] * x[:-1], np.ones(6))
    >>> mt.plot.sparsity(g.sparsity(1)).get_title()
    '10 entries, 2 colours'
    """
    from mtaylor.tracing.derive.colouring import colour_columns, colour_star

    pattern = _read_pattern(pattern)
    height, width = pattern.shape
    if symmetric and (height != width or (pattern != pattern.T).nnz):
        raise InputError("symmetric=True needs a symmetric pattern. Leave it out for a Jacobian.")
    colours = (colour_star if symmetric else colour_columns)(pattern)
    count, (rows, columns) = len(np.unique(colours)), pattern.nonzero()
    ax = _axes(ax)
    maps = _matplotlib("cm")
    if colours.max() < 20:  # the ten strong colours first, then their pale partners
        palette = maps.tab20(2 * colours % 20 + colours // 10)
    else:
        palette = maps.turbo(colours * 0.618034 % 1)
    if max(height, width) <= _MAX_CELLS:
        corners = 0.44 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
        squares = np.stack([columns, rows], axis=1)[:, None] + corners
        cells = _matplotlib("collections").PolyCollection(squares, facecolors=palette[columns])
        ax.add_collection(cells)
    else:
        ax.scatter(columns, rows, 4, palette[columns], marker="s", linewidths=0, rasterized=True)
    ax.set(xlim=(-0.5, width - 0.5), ylim=(height - 0.5, -0.5), xlabel="column", ylabel="row")
    ax.set_aspect("equal" if 0.1 <= height / width <= 10 else "auto")
    ax.set_title(f"{pattern.nnz} entries, {count} colour{'s' * (count != 1)}")
    _tick_whole_numbers(ax.xaxis, ax.yaxis)
    return ax
