"""`Tape`: one path through a function, with the programs that have been made from it."""

import functools
import math
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from mtaylor.algebra.calls.user_calls import call_function
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.number.variables import seed
from mtaylor.algebra.polys import near_ties, storage
from mtaylor.algebra.polys.ties import judging_kinks
from mtaylor.algebra.protocol import scipy_shims
from mtaylor.algebra.protocol.numeric import leader
from mtaylor.errors import (
    BranchWarning,
    DomainWarning,
    UnsupportedError,
    collected,
    report_domain,
    warn,
)
from mtaylor.kernel.ring import Lanes, make_ring
from mtaylor.space.space import fresh_space
from mtaylor.tracing.backends.interpreter import Interpreter, OtherPath
from mtaylor.tracing.backends.replay import compile_nodes
from mtaylor.tracing.capture import guards
from mtaylor.tracing.capture.traced import to_node, wrap
from mtaylor.tracing.derive.forward import push_forward
from mtaylor.tracing.derive.still import hold_still
from mtaylor.tracing.graph import build
from mtaylor.tracing.graph.nodes import COMPLEX, REAL, Graph, Kind, Node, ancestors
from mtaylor.tracing.graph.vectorise import vectorise
from mtaylor.tracing.recordings.tie_reports import TieWatch

Derivation = Callable[[bool], tuple[Sequence[Node], Node]]
"""(careful) to the inputs that follow the point, and the result."""

_INNER_TIE = (
    "Values tie at a branch in a recorded function that takes derivatives itself, so the result "
    "may hold on one side of the point only."
)


def real_output(graph: Graph, result: Any) -> Node:
    """What a function returned, as a real node."""
    node = to_node(graph, result)
    if node.dtype is COMPLEX:
        raise UnsupportedError(
            "A recorded function must return real numbers. Return np.stack([z.real, z.imag]), "
            "or use mt.expand."
        )
    return build.cast(node, REAL)


def _general_directions(nodes: Sequence[Node]) -> list[Any]:
    """One for each node. A derivative along them is zero only if it is so along all."""
    rng = np.random.default_rng(0)
    return [rng.uniform(0.5, 1.5, node.shape) for node in nodes]


def _is_finite(t: Any) -> bool:
    t = t.data if scipy_shims.is_sparse(t) else t
    found = storage.finite_entries(t._ring, t._data) if isinstance(t, Taylor) else np.isfinite(t)
    return bool(found.all())


def _holds_nan(output: Node) -> bool:
    """Whether the function's data has a NaN, which is passed on in silence, as in NumPy."""
    constants = (x for x in ancestors([output]) if x.kind is Kind.CONSTANT)
    return any(np.isnan(x.value if x.uniform is None else x.uniform).any() for x in constants)


def _warns(run: Callable[[], Any]) -> bool:
    """Whether a run on Taylor numbers has a domain warning to give, silenced or not."""
    notices: list[tuple[str, type[Warning]]] = []
    token = collected.set(notices)
    try:
        with np.errstate(all="warn", under="ignore"):
            run()
    finally:
        collected.reset(token)
    return any(category is DomainWarning for _, category in notices)


class Tape:
    """`recorded` is the result as the function computed it, from the input `x`.

    `output` is the same with the turns of Python loops merged; derivatives start from it.
    `trouble` is called as `report` is, when a result is not finite or a tie occurs.
    """

    def __init__(
        self, f: Callable[..., Any], point: Any, args: Any, trouble: Callable[..., None]
    ) -> None:
        self._trouble = trouble
        graph = self.graph = Graph()
        self.x = graph.input(point.copy())
        with graph.recording():
            self.recorded = real_output(graph, call_function(f, wrap(self.x), args))
        used = set(ancestors([self.recorded, *graph.guards]))
        for call in graph.calls - used:  # it may be there only to see whether it raises
            guards.guard_raising(call.detail, call.args, False)
            used.update(ancestors(call.args, used))
        self.guards = dict(graph.guards)
        self.may_stray = bool(self.guards or graph.calls)  # another point may take another path
        self.ties = guards.ties_of(graph, used)
        self._watch = TieWatch([self.x], used)
        masks = self._watch.suspects()
        counts = guards.count_flipped(graph, self.guards), build.sum_of_all(graph, masks)
        self.output, self._flipped, self._tied = vectorise([self.recorded, *counts])
        self._made: dict[Hashable, Any] = {}
        self._lock = threading.RLock()
        self._needs_care = False
        self._forget_samples()

    def _forget_samples(self) -> None:
        samples = self.graph.samples
        for node in [x for x in samples if x.kind not in (Kind.INPUT, Kind.CALL)]:
            del samples[node]

    def made(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """What `make` gives, made once. Only this may add nodes to the graph."""
        found = self._made.get(key)
        if found is None:
            with self._lock:
                if key not in self._made:
                    self._made[key] = make()
                    self._forget_samples()
                found = self._made[key]
        return found

    def start(self, careful: bool) -> Node:
        """The node to differentiate."""
        if not careful:
            return self.output
        held: Node = self.made("held still", lambda: hold_still(self.output, [self.x]))
        return held

    def _later_guards(self, inputs: Sequence[Node]) -> dict[Node, Any]:
        """Those of derivative formulas that branch, as a user's own may."""
        return {
            guard: expected
            for guard, expected in self.graph.guards.items()
            if guard not in self.guards
            and all(x.kind is not Kind.INPUT for x in ancestors([guard], {self.x, *inputs}))
        }

    def program(self, key: Hashable, derive: Derivation, careful: bool) -> Any:
        """A replay that gives the result and (flipped guards, ties, a sum of all values)."""

        def make() -> Any:
            inputs, result = derive(careful)
            checksum = build.sum_of_all(self.graph, list(dict.fromkeys([result, self.output])))
            later = guards.count_flipped(self.graph, self._later_guards(inputs))
            status = build.join([build.add(self._flipped, later), self._tied, checksum])
            narrow: list[Node] | None = []  # the function itself takes derivatives
            if not self.graph.inner_order:
                own = [self.recorded, self.output, self.start(careful), self._flipped, self._tied]
                narrow = None if result in own else own
            return compile_nodes([self.x, *inputs], [result, status], narrow)

        return self._made.get((key, careful)) or self.made((key, careful), make)

    def only_program(self, key: Hashable) -> Any:
        """The quick `program` for a scalar function, if it is made and serves at every point."""
        if self.may_stray or self.graph.guards or self.ties or self._needs_care:
            return None
        return self._made.get((key, False)) if self.output.size == 1 else None

    def run(
        self, attempt: Callable[[bool], Sequence[Any]], x: Any, order: int, trusted: bool
    ) -> Any:
        """The result of ``attempt(careful)``, which calls a `program` at x.

        The quick form of a derivative may be NaN where it need not be, or finite where the
        value is NaN; so whenever anything is not finite, the careful form decides. A tape that
        was just recorded at x is `trusted`: only rounding could flip its guards.
        """
        careful = self._needs_care and order > 0
        result, ties, finite = self._checked(attempt, x, careful, trusted)
        if not finite and not careful and order:
            result, ties, finite = self._checked(attempt, x, True, trusted)
            self._needs_care = finite
        if not finite or (ties and order + self.graph.inner_order):
            self._trouble(self, x, order, finite, not (finite or _is_finite(result)))
        return result

    def _checked(
        self, attempt: Callable[[bool], Sequence[Any]], x: Any, careful: bool, trusted: bool
    ) -> tuple[Any, float, bool]:
        try:
            result, status = attempt(careful)
        except Exception:
            if self.may_stray and not trusted:  # f may not go there, or may catch it
                raise OtherPath from None
            raise
        flipped, ties, checksum = status.tolist()
        if flipped and not trusted:
            raise OtherPath
        return result, ties, math.isfinite(checksum) or self._all_finite(result, x)

    def _all_finite(self, result: Any, x: Any) -> bool:
        """Whether the result and the values are, so that only their sum has overflowed."""
        if not _is_finite(result):
            return False
        return _is_finite(self.made("values", lambda: compile_nodes([self.x], [self.output]))(x)[0])

    def report(self, x: Any, order: int, finite: bool, lost: bool) -> None:
        """Warn of what is not finite, or of ties that matter at this order.

        `finite` speaks of the result and the function's values, and `lost` of the result alone.
        """
        if not finite:
            self.explain(x, order, lost)
        elif not self.ties_matter(x, order):
            return
        elif self.graph.inner_order:  # `explain` moves the point alone
            warn(_INNER_TIE, BranchWarning)
        else:
            self.explain(x, order)

    def ties_matter(self, x: Any, order: int) -> bool:
        """Whether two sides that tie differ in a derivative, as x[i] and x[i] never do.

        Near ties matter too.
        """

        def make() -> Any:
            graph, zero = self.graph, self.graph.constant(0.0)
            parts = [build.where(mask, build.subtract(a, b), zero) for mask, a, b in self.ties]
            (gaps,) = vectorise([build.join(parts or [zero])])
            moving = [self.x] if order else []
            moving += [
                node
                for node in ancestors([gaps])
                if node.kind is Kind.ALIAS and node.detail in graph.inner_variables
            ]
            directions = [graph.constant(v[None]) for v in _general_directions(moving)]
            found = self._watch.near(order) if order else []
            for _ in range(order + graph.inner_order if moving else 0):
                (gaps,) = push_forward([gaps], dict(zip(moving, directions, strict=True)))
                found.append(build.test(np.not_equal, gaps, zero))
            found.append(guards.count_flipped(graph, self._later_guards([])))
            return compile_nodes([self.x], [build.sum_of_all(graph, found)])

        try:
            return bool(self.made(("ties", order), make)(x)[0])
        except (UnsupportedError, ArithmeticError, ValueError):  # a side has no derivative
            return True

    def explain(self, x: Any, order: int, lost: bool = False) -> None:
        """Run on a series along one general direction, so that the algebra gives its warnings."""
        ring = make_ring(fresh_space(1, order), REAL, Lanes(1, probe=True))
        (direction,) = _general_directions([self.x])
        moving = x + direction * seed(ring, np.zeros((1, 1)))[0]
        near_ties.note_line(ring, x, np.reshape(direction, (-1, 1)))
        nodes = [self.recorded, *self.guards, *self._watch.comparisons]
        run = functools.partial(self.made("explain", lambda: Interpreter([self.x], nodes)), moving)
        with judging_kinks():
            found = run()[0]
        if not lost or not np.isfinite(x).all():
            return
        # The function's own np.errstate may have silenced the cause, which `_warns` cannot undo.
        may_be_meant = not order or self.graph.modes or _holds_nan(self.recorded)
        if _is_finite(found) or not (may_be_meant or _warns(run)):
            report_domain(
                "A recorded derivative is NaN or infinite: its formula does not hold here, as at "
                "a repeated eigenvalue, or it overflows. mt.expand may find it."
            )

    def interpret(
        self, key: Hashable, derive: Derivation, operands: Sequence[Any], trusted: bool
    ) -> Any:
        """The careful result for operands that carry derivatives of their own."""

        def make() -> Interpreter:
            inputs, result = derive(True)
            return Interpreter(
                [self.x, *inputs],
                [result, *self._watch.comparisons],
                self.guards | self._later_guards(inputs),
            )

        result, *_ = self.made((key, "interpreter"), make)(*operands, trusted=trusted)
        first = leader(*operands)
        if leader(result) is None:
            return first._constants(np.asarray(result))
        return result.copy() if result.shape else result
