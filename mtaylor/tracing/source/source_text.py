"""`source`: the derivatives of a function as the text of a Python module."""

import builtins
import inspect
import itertools
import keyword
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from mtaylor.algebra.calls.cross_check import heeded
from mtaylor.algebra.calls.user_calls import call_function
from mtaylor.algebra.number.variables import read_point
from mtaylor.errors import InputError, InputTypeError, UnsupportedError
from mtaylor.space.limits import whole_number
from mtaylor.tracing.backends.interpreter import Interpreter
from mtaylor.tracing.capture.traced import wrap
from mtaylor.tracing.derive.still import motions, where_any_moves
from mtaylor.tracing.graph import build
from mtaylor.tracing.graph.evaluate import sample
from mtaylor.tracing.graph.nodes import Graph, Kind, Node, ancestors
from mtaylor.tracing.graph.vectorise import vectorise
from mtaylor.tracing.recordings.tape import real_output
from mtaylor.tracing.recordings.tie_reports import TieWatch
from mtaylor.tracing.source import helpers
from mtaylor.tracing.source.expressions import as_tuple, call
from mtaylor.tracing.source.printer import Printer
from mtaylor.tracing.source.tensors import Tensors, simplified

_MAX_RESULTS = 10_000
_FEW_TIES = 4  # more are tested in one line
_RESERVED = {"importlib", "np", "points", "scipy", "warnings", *dir(builtins)}

Parts = Any
"""A node, or a tuple of parts where a function returns arrays of different shapes."""


def _example(given: Any) -> Any:
    point = read_point(given)
    if not isinstance(point, np.ndarray) or point.dtype.kind != "f":
        raise UnsupportedError(
            f"The examples of mt.source must be plain real numbers or arrays; got {given!r}."
        )
    return point.astype(float)


def _parameters(f: Callable[..., Any], count: int) -> list[str]:
    """The names of f's first parameters, where it has names that `derivative` can have too."""
    try:
        signature = inspect.signature(f)
    except (TypeError, ValueError):
        signature = inspect.signature(lambda *inputs: None)
    try:
        signature.bind(*range(count))
    except TypeError as error:
        raise InputError(
            f"mt.source needs one example for each input of f, but with {count}: {error}."
        ) from None
    own = [x.name for x in signature.parameters.values() if x.kind < x.VAR_POSITIONAL]
    names: list[str] = []
    for position in range(count):
        name = unicodedata.normalize("NFKC", str.__str__(own[position])) if own[position:] else ""
        if not name.isidentifier() or keyword.iskeyword(name) or name == "__debug__":
            name = "x" if count == 1 else f"x{position}"
        while name in (*names, "_evaluate", "_formulas"):
            name += "_"
        names.append(name)
    return names


def _parts(graph: Graph, result: Any) -> Parts:
    if not isinstance(result, tuple | list) or not result:
        return real_output(graph, call_function(lambda _: result, None, ()))
    parts = tuple(_parts(graph, x) for x in result)
    if not all(isinstance(x, Node) and x.shape == parts[0].shape for x in parts):
        return parts
    return build.reshape(build.join(parts), (len(parts), *parts[0].shape))


def _nodes_of(parts: Parts) -> list[Node]:
    return [parts] if isinstance(parts, Node) else [x for part in parts for x in _nodes_of(part)]


def _arranged(parts: Parts, texts: Iterator[str]) -> str:
    return next(texts) if isinstance(parts, Node) else as_tuple(_arranged(x, texts) for x in parts)


def _true_ties(inputs: Sequence[Node], mask: Node, a: Node, b: Node) -> Node:
    """The mask, less entries such as x[i] - x[i] that are tied wherever the point is moved."""
    always, rng = np.array(sample(mask)), np.random.default_rng(0)
    if not always.any():
        return mask
    run = Interpreter(inputs, [mask, a, b])
    for scale in (1e-3, 1, 1, 1, 3, 3, 10, 10, 1e3, 1e3):
        moved = [
            sample(x) + scale * (1 + abs(sample(x))) * rng.normal(size=x.shape) for x in inputs
        ]
        try:
            tied, left, right = run(*moved)
        except np.linalg.LinAlgError:
            continue
        always &= tied | (left == right) | np.isnan(left) | np.isnan(right)
    if always.all():
        return mask.graph.constant(False)
    return build.test(np.logical_and, mask, mask.graph.constant(~always)) if always.any() else mask


def _ties(inputs: Sequence[Node], used: set[Node], order: int) -> list[Node]:
    """Masks that are true where the function has a kink or a jump."""
    ties, near = TieWatch(inputs, used).for_source(order)
    found = [_true_ties(inputs, *tie) for tie in ties]
    if ties:  # two constants, such as the losers in np.max, make no kink
        moves = motions([side for tie in ties for side in (tie.a, tie.b)], inputs)
        found = [where_any_moves(x, (t.a, t.b), moves) for x, t in zip(found, ties, strict=True)]
    found += near
    masks = [x for x in dict.fromkeys(found) if x.kind is not Kind.CONSTANT]
    return masks if len(masks) <= _FEW_TIES else [build.join(masks)]


class _Module:
    """The nodes to be printed, for a function that has just been recorded."""

    def __init__(self, inputs: Sequence[Node], parts: Parts, order: int) -> None:
        self.inputs, self.parts, self.order = inputs, parts, order
        graph, values = inputs[0].graph, _nodes_of(parts)
        used = set(ancestors([*values, *graph.guards]))
        depth = order + graph.inner_order
        ties = _ties(inputs, used, depth) if depth else []
        # The function may call these only to catch their errors; here those reach the caller.
        calls = sorted((x for x in graph.calls - used if x.varies), key=lambda x: x.number)
        own = [*values, *ties, *calls, *graph.guards]
        merged = dict(zip(own, vectorise(own), strict=True))
        recorded = len(graph.nodes)
        tensors = [Tensors(merged[x], inputs) for x in values]
        blocks = {
            by: [t[by] for t in tensors]
            for by in itertools.product(range(len(inputs)), repeat=order)
        }
        checks = {merged.get(x, x): expected for x, expected in graph.guards.items()}
        new = simplified([*merged.values(), *checks, *itertools.chain(*blocks.values())], recorded)
        final = {x: new[merged[x]] for x in own}
        self.values, self.ties = [final[x] for x in values], [final[x] for x in ties]
        self.calls = [final[x] for x in calls]
        self.guards = {
            new[x]: kept for x, kept in checks.items() if new[x].kind is not Kind.CONSTANT
        }
        self.blocks = {by: [new[x] for x in nodes] for by, nodes in blocks.items()}

    def formulas(self, parameters: Sequence[str]) -> tuple[Printer, str]:
        """The function that computes with one axis of points. It gives its steps as well."""
        names = [
            x if x not in _RESERVED and x[0] != "_" else f"input{i}"
            for i, x in enumerate(parameters)
        ]
        names = names if len(set(names)) == len(names) else [f"x{i}" for i in range(len(names))]
        slopes = list(itertools.chain(*self.blocks.values()))
        roots = [*self.guards, *self.calls, *self.ties, *self.values, *slopes]
        printer = Printer(dict(zip(self.inputs, names, strict=True)), roots, set(_RESERVED))
        for guard, expected in self.guards.items():
            printer.require(guard, expected)
        for node in self.calls:
            printer.compute(node)
        for mask in self.ties:
            printer.write("", call("_warn_of_ties", printer[mask]).text)
        values = [printer.fresh("value", len(self.values) > 1) for _ in self.values]
        for name, node in zip(values, self.values, strict=True):
            printer.write(f"{name} = ", printer.at_points(node, node.shape).text)
        results = []
        for by, nodes in self.blocks.items():
            texts = []
            for node, value in zip(nodes, values, strict=True):
                stem = "_".join(["d", *(names[i] for i in by)])
                texts.append(printer.fresh(stem if len(stem) < 30 else "d", len(nodes) > 1))
                result = call("_result", printer.at_points(node, node.shape), value)
                printer.write(f"{texts[-1]} = ", result.text if by else f"{value}.copy()")
            results.append(_arranged(self.parts, iter(texts)))
        while len(results) > 1:
            rows = range(0, len(results), len(names))
            results = [as_tuple(results[i : i + len(names)]) for i in rows]
        differentiates = self.order + self.inputs[0].graph.inner_order  # else floats are right
        printer.write("return ", f"{results[0]}, {'locals()' if differentiates else '{}'}")
        body = "\n".join(printer.lines)
        count = f"    points = len({names[0]})\n" if re.search(r"\(points,", body) else ""
        head = f'def _formulas({", ".join(names)}):\n    """The first axis counts points."""\n'
        return printer, head + count + body

    def entry(self, parameters: Sequence[str]) -> str:
        """The public function."""
        listed, shapes = ", ".join(parameters), [x.shape for x in self.inputs]
        lines = [f"The derivatives of order {self.order}.", ""]
        lines += [f"{x}: shape {shape}" for x, shape in zip(parameters, shapes, strict=True)]
        lines += ["", "Each input may have a leading axis of points, which the results then have."]
        lines += ["After it come the axes of the function's value, then those of each input by"]
        lines += ["which it is differentiated."]
        if len(shapes) > 1 and self.order:
            lines[-1] += " The result is a tuple over the inputs, nested once per order."
        described = "\n".join(f"    {line}".rstrip() for line in lines).lstrip()
        return (
            f'def derivative({listed}):\n    """{described}\n    """\n'
            f"    return _evaluate(_formulas, {shapes}, {listed})"
        )


def _title(f: Any) -> str:
    name = getattr(f, "__name__", None)
    name = name if type(name) is str and name.isidentifier() else "a function"
    return f'"""Derivatives of {name}, generated by mt.source."""'


def source(f: Callable[..., Any], *examples: Any, order: int = 1) -> str:
    """Write the derivatives of a function as the text of a Python module.

    The module needs only NumPy, and SciPy for special functions.

    Parameters
    ----------
    f : callable
        ``f(*inputs)``, written with NumPy for one point.
    *examples : array_like
        One real example for each input, which gives its shape and the branches to take.
    order : int, optional
        The module gives the derivatives of exactly this order. Order 0 is the value.

    Returns
    -------
    str
        The text, whose one public function is ``derivative(*inputs)``. For one input x that returns
        an array of shape ``(*out, *x.shape, ..., *x.shape)``. For several it returns a tuple with
        one entry for each, nested once per order. Any input may have a leading axis of points,
        which the results then have too. Where an ``if`` in f goes the other way than for the
        examples, ``derivative`` raises a ``ValueError``.

    Raises
    ------
    TypeError
        If f uses something that cannot be printed, such as a defined function or a solver.

    Notes
    -----
    f may use complex numbers between its real inputs and results.

    Of your own text, only the names of f and its parameters appear, if they are identifiers. A
    parameter named `_formulas` or `_evaluate` gains an underscore.

    In steps that are mostly dense, or that use `np.linalg` or complex numbers, one infinite slope
    can make other entries NaN.

    A `try` in f does not appear in the text, so an error that f catches is raised there. If the
    examples raise it, `source` refuses.

    The k-th derivative of `det` is exact at any rank, but costs about n^(k+4) operations for n
    rows. `slogdet` is much cheaper.

    Code that works on object arrays, such as `scipy.special.softmax`, can branch on which input is
    largest, and the text then raises a `ValueError` for other inputs. Write softmax with `np.max`.

    Examples
    --------
    >>> text = mt.source(lambda x, u: u * x**2, 1.0, 1.0)
    >>> module = {}
    >>> exec(text, module)
    >>> d_x, d_u = module["derivative"]([1.0, 2.0, 3.0], u=5.0)
    >>> d_x.tolist(), d_u.tolist()
    ([10.0, 20.0, 30.0], [1.0, 4.0, 9.0])
    """
    if not callable(f):
        raise InputTypeError(f"f must be a function of the inputs; got {f!r}.")
    order = whole_number(order, "order")
    if not examples:
        raise InputError("mt.source needs an example of each input, as in mt.source(f, x, u).")
    if len(examples) ** min(order, 64) > _MAX_RESULTS:
        raise InputError(
            f"{len(examples)} inputs at order {order} make more than {_MAX_RESULTS:,} results. "
            "Put the inputs into fewer arrays, or get one mixed partial with mt.derivative."
        )
    parameters, graph = _parameters(f, len(examples)), Graph()
    inputs = [graph.input(_example(x)) for x in examples]
    with graph.recording():
        parts = _parts(graph, heeded(f, *map(wrap, inputs)))
    with graph.closed():
        module = _Module(inputs, parts, order)
        printer, formulas = module.formulas(parameters)
    functions = [module.entry(parameters), formulas]
    functions += helpers.needed("\n".join(functions), printer.helpers)
    code = "\n\n\n".join(functions)
    constants = "\n".join(f"{name} = {text}" for text, name in printer.constants.items())
    top = "\n\n".join(filter(None, [_title(f), helpers.imports(code), constants]))
    return f"{top}\n\n\n{code}\n"
