"""The Jacobian of a tape by vertex elimination, planned once and replayed at each point."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from mtaylor.errors import UnsupportedError
from mtaylor.kernel.machine import MODEST_GAIN
from mtaylor.tracing.backends.replay import RangeFlag
from mtaylor.tracing.derive.edges import Edges, edges_of
from mtaylor.tracing.derive.jacobians import identity_seeds
from mtaylor.tracing.derive.schedule import SweepStep, schedule
from mtaylor.tracing.derive.slopes import call_formula
from mtaylor.tracing.derive.sparsity import Pattern
from mtaylor.tracing.graph import build
from mtaylor.tracing.graph.nodes import COMPLEX, REAL, Kind, Node
from mtaylor.tracing.recordings.accumulation import (
    MINUS_ONE,
    ONE,
    Arithmetic,
    VertexGraph,
    run_stages,
    too_large,
)

if TYPE_CHECKING:
    from mtaylor.tracing.recordings.tape import Tape

ORDERS = ("forward", "reverse", "markowitz")
_MAX_EDGES = 1_000_000


def _edge_count(step: SweepStep) -> int:
    node = step.node
    if node.kind is Kind.PICK:
        return node.size * sum(x.size for x in node.args[0].args if x.varies)
    if node.kind is Kind.CONTRACT:
        full = math.prod(np.broadcast_shapes(*(x.shape for x in node.args)))
        fixed = [x for x in node.args if x.kind is Kind.CONSTANT]
        return full * int(np.count_nonzero(fixed[0].value)) // fixed[0].size if fixed else 2 * full
    if node.kind in (Kind.RULE, Kind.WHERE):
        return node.size * len(step.sources)
    return node.size if node.kind is Kind.TAKE else sum(x.size for x in step.sources)


def _result_edges(node: Node, active: set[Node]) -> Iterator[Edges]:
    """Every entry of a primitive's result depends on every entry of each argument."""
    call = node.args[0]
    for position, x in enumerate(call.args):
        if x in active:
            seeds: list[Node | None] = [None] * len(call.args)
            seeds[position] = identity_seeds(x.graph, x.shape)
            with x.graph.closed():
                slopes = call_formula(call.detail.jvp, call, seeds)[node.detail]
            if slopes is not None:
                slopes = build.with_rank(slopes, len(node.shape) + 1, after=1)
                tails, heads = np.divmod(np.arange(x.size * node.size), node.size)
                yield Edges(x, heads, tails, build.broadcast(slopes, (x.size, *node.shape)))


def _all_edges(tape: "Tape", careful: bool) -> dict[Node, list[Edges]]:
    steps = schedule([tape.start(careful)], [tape.x], careful, fuse=False)
    if any(step.node.dtype is COMPLEX for step in steps):
        raise UnsupportedError(
            "Vertex elimination works on real numbers, but this function computes with complex "
            'ones on the way. Use mode="auto", "forward" or "reverse".'
        )
    if (count := tape.x.size + sum(map(_edge_count, steps))) > _MAX_EDGES:
        raise too_large(f"{count:,} edges, where the limit is {_MAX_EDGES:,}")
    active = {tape.x, *(step.node for step in steps)}
    return {
        step.node: list(_result_edges(step.node, active))
        if step.node.kind is Kind.PICK
        else edges_of(step)
        for step in steps
        if step.node.kind is not Kind.CALL
    }


class _Elimination:
    """The graph of single entries, eliminated in one order."""

    def __init__(self, tape: "Tape", order: str, careful: bool) -> None:
        x, output, edges = tape.x, tape.start(careful), _all_edges(tape, careful)
        self._weights, self._constant = [x.graph.constant([1.0, -1.0])], [True, True]
        self._gates: list[int] = []
        first, size = {}, 0
        for node in [x, *edges]:
            first[node], size = size, size + node.size
        links = [
            self._links(node, bundle, first, careful)
            for node, bundles in edges.items()
            for bundle in bundles
        ]
        if output in first:
            entries = np.arange(output.size)
            links.append((first[output] + entries, size + entries, np.full(output.size, ONE)))
        graph = VertexGraph(x.size, output.size, size + output.size, Arithmetic(self._constant))
        for tails, heads, slots in links:
            for link in zip(tails.tolist(), heads.tolist(), slots.tolist(), strict=True):
                graph.connect(*link)
        graph.form_lines()
        graph.eliminate_all(order)
        self.multiplications, self._stages = graph.multiplications, graph.arithmetic.stages()
        rows = [sorted(row.items()) for row in graph.into[size:]]
        columns, self._slots = np.array([e for row in rows for e in row], np.intp).reshape(-1, 2).T
        self.pattern = Pattern(np.cumsum([0, *map(len, rows)]), columns, x.size)

    def _links(self, node: Node, edges: Edges, first: dict[Node, int], careful: bool) -> Any:
        """The tails, heads and slots of some edges. Their weight gets its slots here."""
        listed = [places for places in (edges.heads, edges.tails) if places is not None]
        every = np.arange(len(listed[0]) if listed else node.size)
        tails, heads, places = (
            every if x is None else x for x in (edges.tails, edges.heads, edges.weight_places)
        )
        weight, slots = edges.weight, np.full(len(every), ONE)
        if weight is not None and weight.uniform in (1, -1) and not edges.gate:
            slots[:] = ONE if weight.uniform == 1 else MINUS_ONE
        elif weight is not None:
            weight = build.test(np.logical_not, weight) if edges.inverted else weight
            start = len(self._constant)
            self._weights.append(build.cast(weight, REAL))
            self._constant += [weight.kind is Kind.CONSTANT] * weight.size
            if edges.gate and careful:
                self._gates += range(start, start + weight.size)
            slots = start + places
        return first[edges.source] + tails, first[node] + heads, slots

    def nodes(self, careful: bool) -> tuple[list[Node], Node]:
        """The local slopes."""
        return [], build.join(self._weights)

    def entries(self, slopes: Any) -> Any:
        """The entries of the pattern."""
        return run_stages(self._stages, slopes, np.array(self._gates, np.intp))[self._slots]


def _plan(tape: "Tape", order: str, careful: bool) -> Any:
    return tape.made(
        ("elimination plan", order, careful), lambda: _Elimination(tape, order, careful)
    )


def eliminated_jacobian(
    tape: "Tape", trusted: bool, x: Any, sparse: bool, order: str = "markowitz"
) -> Any:
    """The Jacobian at x, accumulated in one of the `ORDERS`.

    None if a product of slopes may leave the range of floats, which only the sweeps can mend.
    """
    if not sparse:
        build.check_size(tape.output.size * x.size)
    flag = RangeFlag()

    def attempt(careful: bool) -> Any:
        plan = _plan(tape, order, careful)
        program = tape.program(("elimination", order), plan.nodes, careful)
        slopes, status, flag.raised = program(x, mend=False)
        matrix = plan.pattern.matrix().astype(float)
        with flag.watching():
            matrix.data = plan.entries(slopes)
        flag.raised |= bool((np.abs(slopes[np.isfinite(slopes)]) > MODEST_GAIN).any())
        if flag.raised:  # only the guards count, since the sweeps will give the warnings
            status[1:] = 0
        elif not np.isfinite(matrix.data).all():
            status[2] = np.nan
        return matrix, status

    matrix = tape.run(attempt, x, 1, trusted)
    if flag.raised:
        return None
    return matrix if sparse else matrix.toarray().reshape(tape.output.shape + x.shape)[()]


def multiplication_counts(tape: "Tape") -> dict[str, int]:
    """The products of two slopes that each order takes."""
    return {order: _plan(tape, order, False).multiplications for order in ORDERS}
