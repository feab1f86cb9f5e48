"""The solution of F(u, q) = 0 as one step of a recording.

With J = ∂F/∂u, two primitives are closed under differentiation:

=========== ================================= =========================================
Primitive   Tangent                           Cotangent, from c
=========== ================================= =========================================
u(q)        du = -J⁻¹ F_q dq                  -F_qᵀ J⁻ᵀ c, the adjoint solve
x = J⁻¹ b   dx = J⁻¹ (db - dJ x)              y = J⁻ᵀ c for b, and -∂(yᵀ J x) for u and q
=========== ================================= =========================================

The products with derivatives of F are ordinary nodes, so no matrix is ever recorded.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.primitive import Arrays, Primitive
from mtaylor.solvers.common.failures import ConvergenceError
from mtaylor.solvers.common.newton import EPSILON
from mtaylor.solvers.equations.capture import Captured, MoreInputs
from mtaylor.solvers.equations.lifting import lift_linear, lift_root
from mtaylor.solvers.equations.systems import Guess, RecordedSystem
from mtaylor.tracing.capture.traced import to_node, wrap
from mtaylor.tracing.derive.forward import push_forward
from mtaylor.tracing.derive.jacobians import transposed as transposed_nodes
from mtaylor.tracing.derive.jacobians import variable
from mtaylor.tracing.derive.reverse import pull_back
from mtaylor.tracing.graph.evaluate import sample
from mtaylor.tracing.graph.nodes import Graph, Node


def _on_variables(f: Callable[..., Any], points: Arrays) -> tuple[Node, list[Node]]:
    """f of fresh variables at `points`, so that its derivatives are partial ones."""
    variables = [variable(x._node) for x in points]
    return to_node(variables[0].graph, f(*map(wrap, variables))), variables


def _tangent(f: Callable[..., Any], points: Arrays, tangents: Arrays) -> Any:
    output, variables = _on_variables(f, points)
    seeds = {x: t._node for x, t in zip(variables, tangents, strict=True) if t is not None}
    return wrap(push_forward([output], seeds, careful=True)[0])


def _cotangents(f: Callable[..., Any], points: Arrays, cotangent: Any) -> list[Any]:
    output, variables = _on_variables(f, points)
    return [wrap(c) for c in pull_back(output, cotangent._node, variables, careful=True)]


class _SolutionPrimitives(RecordedSystem):
    """A system with its primitives."""

    recorded: tuple[Array, Array, Array] | None = None  # the start, q and the solution

    def solve(self, start: Array, q: Array) -> Array:
        """At the recorded point, which a replay rounds differently, no new branch may be needed."""
        if self.recorded is not None:
            *given, u = self.recorded
            for tolerance in (4 * EPSILON, 1e-10):
                pairs = zip((start, q), given, strict=True)
                if all(np.allclose(a, b, tolerance, 0, equal_nan=True) for a, b in pairs):
                    return u.copy() if tolerance < 1e-10 else self.refine(u, q)
        return super().solve(start, q)

    @functools.cached_property
    def root(self) -> Primitive:
        """(start, q) to u. Without stated shapes, a missing branch shows as it is recorded."""
        return Primitive(
            "implicit",
            lambda start, q: (self.solve(start, q),),
            lambda start, q: (lift_root(self, start, q),),
            self._root_jvp,
            self._root_vjp,
        )

    def _root_jvp(self, arguments: Arrays, results: Arrays, tangents: Arrays) -> Arrays:
        (_, q), (u,), (_, dq) = arguments, results, tangents
        if dq is None:
            return (None,)
        return self._linear[False](u, q, -_tangent(lambda q: self.equations(u, q), [q], [dq]))

    def _root_vjp(self, arguments: Arrays, results: Arrays, cotangents: Arrays) -> Arrays:
        (_, q), (u,), (c,) = arguments, results, cotangents
        if c is None:
            return None, None
        (adjoint,) = self._linear[True](u, q, c[None])
        return None, *_cotangents(lambda q: self.equations(u, q), [q], -adjoint[0])

    @functools.cached_property
    def _linear(self) -> list[Primitive]:
        """(u, q, b) to the solution for each row of b, with J and with its transpose."""
        return [self._linear_primitive(transposed) for transposed in (False, True)]

    def _linear_primitive(self, transposed: bool) -> Primitive:
        return Primitive(
            "implicit",
            lambda u, q, b: (self.linearised(u, q).solve(b, transposed),),
            lambda u, q, b: (lift_linear(self, transposed, u, q, b),),
            functools.partial(self._linear_jvp, transposed),
            functools.partial(self._linear_vjp, transposed),
            lambda u, q, b: (b,),
        )

    def _product(self, transposed: bool, x: Any, u: Any, q: Any) -> Any:
        """`times`, as nodes of the graph of its operands."""
        output, (source,) = _on_variables(lambda u: self.equations(u, q), [u])
        if transposed:
            output, source = transposed_nodes(output, source, careful=True)
        return wrap(push_forward([output], {source: x._node}, careful=True)[0])

    def _linear_jvp(
        self, transposed: bool, arguments: Arrays, results: Arrays, tangents: Arrays
    ) -> Arrays:
        (u, q, _), (x,), (du, dq, right) = arguments, results, tangents
        if du is not None or dq is not None:
            change = _tangent(functools.partial(self._product, transposed, x), [u, q], [du, dq])
            right = -change if right is None else right - change
        if right is None:
            return (None,)
        return (self._linear[transposed](u, q, right.reshape(-1, len(u)))[0].reshape(right.shape),)

    def _linear_vjp(
        self, transposed: bool, arguments: Arrays, results: Arrays, cotangents: Arrays
    ) -> Arrays:
        (u, q, _), (x,), (c,) = arguments, results, cotangents
        if c is None:
            return None, None, None
        (y,) = self._linear[not transposed](u, q, c)
        return *_cotangents(functools.partial(self._product, transposed, x), [u, q], -y), y


def record_solution(
    graph: Graph, residual: Callable[[Any], Any], start: Any, p: Any, guess: Guess | None
) -> Any:
    """The flat u with ``residual(u) = 0``, in an open graph. A `guess` finds p at the head of q."""
    first = to_node(graph, start)
    values = np.array(sample(first))
    captured = Captured(graph, residual, to_node(graph, p if guess else np.zeros(0)))
    try:
        captured.record(values)
        while True:
            inputs = captured.inputs()
            q = np.array(sample(inputs))
            with contextlib.suppress(MoreInputs):
                step = _SolutionPrimitives(captured, values, q, guess)
                u = step.solve(values, q)
                if captured.branches:  # meet those that the test of regularity will take
                    with contextlib.suppress(ConvergenceError):
                        step.regular_factors(u, q)
                break
    finally:
        captured.close()
    step.recorded, step.point = (values, q, u), np.concatenate([u, q])
    return step.root(wrap(first), wrap(inputs))[0] if inputs.size else wrap(graph.constant(u))
