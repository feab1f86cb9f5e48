"""``mt.expand(..., method="directional")``: propagate, interpolate, and rescale where needed."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from mtaylor.algebra.calls import batches, parallel
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys.evaluation import monomial_values
from mtaylor.algebra.polys.storage import Array
from mtaylor.directional import accuracy, propagation, scaling
from mtaylor.directional.assembly import to_taylor
from mtaylor.directional.propagation import (
    DirectionalRun,
    Form,
    NeedsRealDirections,
    Series,
    propagate,
)
from mtaylor.directional.scaling import Known
from mtaylor.directional.schemes import SCHEMES, Scheme, read_scheme
from mtaylor.errors import DomainError, UnsupportedError, report_domain
from mtaylor.space.monomials import plain
from mtaylor.space.space import Space

if TYPE_CHECKING:
    from concurrent.futures import Executor

_RESCALINGS = 3
_GAIN = 100  # the least gain in accuracy that is worth another pass


def expand_along_directions(
    f: Callable[..., Any],
    point: Any,
    space: Space,
    args: Any,
    batch: bool,
    scheme_name: str,
    scale: Any,
    executor: "Executor | None",
    progress: bool,
) -> Taylor:
    """f in `space` about a point from `read_point`, or about each of a batch."""
    scheme, order = read_scheme(scheme_name), space._monomials.order
    scheme.check_size(plain(space.n, order))
    scale = None if scale is None else scaling.read_scale(scale, point.shape)
    problem = DirectionalRun(f, None, args, order, point.dtype, set())
    propagation.require_floats(problem.dtype)
    if not batch:
        return _expand(problem._replace(point=point), space, scheme, scale, executor, progress)
    jobs = [(i, point[i, ...], None if scale is None else scale[i]) for i in range(len(point))]
    run = functools.partial(_expand_job, problem, space, scheme.name)
    parts = parallel.map_jobs(run, jobs, executor, progress, "point")
    return batches.in_order([(np.array([i]), part) for i, part in enumerate(parts)])


def _expand_job(
    problem: DirectionalRun, space: Space, scheme: str, job: tuple[int, Any, Any]
) -> Taylor:
    number, point, scale = job
    place = f" for point {number} of the batch"
    problem = problem._replace(point=point, reported=set(), place=place)
    result = _expand(problem, space, SCHEMES[scheme], scale, None, False)
    return result.reshape(1, *result.shape)


def _expand(
    problem: DirectionalRun,
    space: Space,
    asked: Scheme,
    scale: Array | None,
    executor: "Executor | None",
    progress: bool,
) -> Taylor:
    flat = None if scale is None else scaling.centred(np.ravel(scale), problem.order, problem.dtype)
    try:
        passes = _Passes(problem, asked, flat, executor, progress)
        passes.check_values()
    except NeedsRealDirections:
        passes = _Passes(problem, SCHEMES["leja"], flat, executor, progress)
    if space.n > 1 and passes.form.order:
        passes.rescale()
    fallback = passes.scheme is not asked
    accuracy.warn_of_loss(passes.scheme, passes.loss(), passes.form.dtype, fallback, problem.place)
    return to_taylor(passes.known.corner, problem.order, passes.form, space)


def _scaled(scheme: str, order: int, scale: Array | None, labels: Array) -> Array:
    directions = SCHEMES[scheme].directions(labels, order)
    return directions if scale is None else directions * scale


class _Passes:
    """What is known of a corner, from one pass over all directions or from several."""

    def __init__(
        self,
        problem: DirectionalRun,
        scheme: Scheme,
        scale: Array | None,
        executor: "Executor | None",
        progress: bool,
    ) -> None:
        self.problem, self.scheme = problem, scheme
        self.executor, self.progress = executor, progress
        self.inside = plain(problem.point.size, problem.order)
        self.real = np.result_type(np.finfo(problem.dtype).dtype, np.float64)
        self.scales = [None if scale is None else scale.astype(self.real)]
        series = self._propagate(self.scales[0], quiet=False)
        self.form: Form = series.form
        scheme.check_size(self.inside, series.terms.shape[-1])
        self.known, first = self._interpolate(series, self.scales[0])
        self.amplified = first.amplified
        if first.misfit.any():
            report_domain(
                f"The function has no expansion{problem.place}: its series along different "
                f"directions fit no polynomial of degree {np.argwhere(first.misfit)[0, 0]}, so "
                "those coefficients are NaN. Expand about a point where the function is smooth."
            )

    def check_values(self) -> None:
        """Ask for real directions if complex ones spoil a value, as (inf + 0j)² holds a NaN."""
        lost = np.isnan(self.known.corner[0])
        if self.scheme.is_complex and lost.any():
            real = propagate(self.problem, np.ones((1, self.inside.n)), probe=True, quiet=True)
            self._compare(real)
            if not np.isnan(real.terms[0, 0, lost]).all():
                raise NeedsRealDirections

    def _propagate(self, scale: Array | None, quiet: bool) -> Series:
        spare = accuracy.spare_directions(self.scheme, self.inside)
        return propagate(
            self.problem,
            self.scheme.labels(self.inside),
            functools.partial(_scaled, self.scheme.name, self.problem.order, scale),
            probe=True,
            spare=spare if scale is None else spare * scale,
            quiet=quiet,
            executor=self.executor,
            progress=self.progress,
        )

    def _interpolate(self, series: Series, scale: Array | None) -> tuple[Known, accuracy.Estimate]:
        terms, unknown = series.terms, self.problem.order - series.form.order
        if unknown:
            terms = np.pad(terms, [(0, unknown), (0, 0), (0, 0)])
        found = accuracy.estimate(self.scheme, self.inside, terms, spare=True)
        corner = found.corner if self.form.dtype.kind == "c" else found.corner.real
        error = accuracy.spread(self.inside, found.error)
        if scale is not None:
            # Short steps can make a term underflow, which then looks like an exact zero.
            error[1:] = np.maximum(error[1:], np.finfo(self.form.dtype).smallest_subnormal)
            with np.errstate(all="ignore"):
                weights = monomial_values(self.inside, self.inside.order, scale[:, None])
                corner, error = corner / weights, error / weights
        return Known(corner, error), found

    def _compare(self, series: Series) -> None:
        if series.form != self.form:
            raise propagation.inconsistent(propagation.OTHER_FORM)
        values = np.stack([self.known.corner[0], series.terms[0, 0]])
        propagation.compare_values(values.astype(series.terms.dtype))

    def _look_for(self, variables: Array) -> Array:
        """Learn about variables that drowned altogether, and give a scale that may show the rest.

        Their own axes give their pure powers. A long step in one of them, added to another
        direction, changes no bit of the series only if the function does not depend on it.
        """
        inside, count = self.inside, len(variables)
        step = 2.0 ** min(30, np.finfo(self.form.dtype).maxexp // (3 * inside.order))
        axes, scale = np.zeros((count, inside.n)), np.ones(inside.n, self.real)
        axes[np.arange(count), variables] = 1
        other = np.cos(np.arange(inside.n))
        rows = np.vstack([axes, other + step * axes, other])
        try:
            series = propagate(self.problem, rows, probe=True, quiet=True, executor=self.executor)
        except (UnsupportedError, DomainError):  # mt.cancel along an axis, or an overflow
            return scale
        self._compare(series)
        terms, corner, error = series.terms, self.known.corner.copy(), self.known.error.copy()
        moved, still = terms[:, count:-1], terms[:, -1:]
        absent = ((moved == still) | ~np.isfinite(still)).all(axis=(0, 2))
        without = scaling.holding(inside, variables[absent])
        corner[without] = error[without] = 0
        for k in range(1, self.form.order + 1):
            places = inside.rank(np.repeat(variables[:, None], k, axis=1))
            corner[places], error[places] = terms[k, :count], 0
        self.known = self.known.merged(Known(corner, error))
        hidden = ~absent & ~(abs(terms[1:, :count]) > 0).any(axis=(0, 2))
        scale[variables[hidden]] = step
        return scale

    def _add_pass(self, scale: Array | None) -> Known:
        series = self._propagate(scale, quiet=True)
        self._compare(series)
        latest, found = self._interpolate(series, scale)
        self.known = self.known.merged(latest)
        self.amplified |= found.amplified
        return latest

    def rescale(self) -> None:
        """Make more passes while other units promise to gain enough.

        The user's units or scale get the benefit of the doubt: they may be off by about a factor
        of 4. A scale in which some variable drowns altogether is given up for the units.
        """
        inside, given = self.inside, self.scales[0]
        digits = np.finfo(self.form.dtype).eps ** -0.5
        needed = max(_GAIN, min(4.0 ** min(inside.order, 64), digits))
        latest, seen = self.known, self.known.seen()
        unseen = scaling.unseen_variables(inside, seen)
        if given is not None and len(unseen):
            given = self.scales[0] = None
            latest, seen = self._add_pass(None), self.known.seen()
            unseen = scaling.unseen_variables(inside, seen)
        scale = np.ones(inside.n, self.real) if given is None else given
        with np.errstate(all="ignore"):
            reached = latest.loss(inside, given, seen)
        if len(unseen) and seen.any():
            scale = self._look_for(unseen)
            seen = self.known.seen()
        for _ in range(_RESCALINGS):
            with np.errstate(all="ignore"):
                scale = scaling.fit_scale(inside, self.known, seen, scale)
                loss = self.known.loss(inside, scale, seen)
            if not ((loss > needed * reached) & (reached > 0)).any():
                return
            latest = self._add_pass(scale)
            self.scales[1:], needed, seen = [scale], _GAIN, self.known.seen()
            with np.errstate(all="ignore"):
                reached = latest.loss(inside, scale, seen)

    def loss(self) -> Array:
        """The relative error of each degree and column, where the scheme is to blame for it."""
        if not self.amplified.any():
            return np.zeros(self.amplified.shape)
        with np.errstate(all="ignore"):
            losses = [self.known.loss(self.inside, scale) for scale in self.scales]
        return np.where(self.amplified, np.max(losses, axis=0), 0)
