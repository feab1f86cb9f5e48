"""`Printer`: the statements that compute some nodes."""

import math
import string
import textwrap
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from mtaylor.tracing.graph.indexing import Map, Shape, Strided, as_map
from mtaylor.tracing.graph.nodes import COMPLEX, TRUTH, Kind, Node, NodeKind, ancestors, count_uses
from mtaylor.tracing.source import calls, expressions, views
from mtaylor.tracing.source.expressions import (
    WIDTH,
    Expression,
    Precedence,
    as_tuple,
    binary,
    call,
    scalar,
    squeezed,
    tidied,
    unary,
)
from mtaylor.tracing.source.helpers import HELPERS

_INLINE = 44  # characters; a longer expression gets a line of its own
_LARGE_PRODUCT = 4096  # multiplications, from which einsum is told to use BLAS
_OPERATORS = {
    np.add: ("+", Precedence.SUM),
    np.subtract: ("-", Precedence.SUM),
    np.multiply: ("*", Precedence.PRODUCT),
    np.divide: ("/", Precedence.PRODUCT),
    np.power: ("**", Precedence.POWER),
    np.less: ("<", Precedence.COMPARISON),
    np.less_equal: ("<=", Precedence.COMPARISON),
    np.greater: (">", Precedence.COMPARISON),
    np.greater_equal: (">=", Precedence.COMPARISON),
    np.equal: ("==", Precedence.COMPARISON),
    np.not_equal: ("!=", Precedence.COMPARISON),
}
_LOGIC = {np.logical_and: "&", np.logical_or: "|", np.logical_xor: "^"}


def with_points(shape: Iterable[int]) -> str:
    return as_tuple(["points", *map(str, shape)])


def _is_constant(node: Node) -> bool:
    return node.kind is Kind.CONSTANT


class Printer:
    """Each node that is not constant must depend on one of the `inputs`, which have names.

    `roots` lists every node that will be asked for, as often as it will be.
    """

    def __init__(self, inputs: dict[Node, str], roots: Sequence[Node], taken: set[str]) -> None:
        self.lines: list[str] = []
        self.constants: dict[str, str] = {}  # text to name
        self.helpers = dict(HELPERS)
        self._taken, self._counts = taken | set(inputs.values()), Counter[str]()
        self._inputs, self._like = inputs, next(iter(inputs.values()))
        self._uses = count_uses(ancestors(roots), roots)
        self._values: dict[Node, Expression] = {}
        self._results: dict[Node, list[str]] = {}  # of each CALL
        self._names: dict[str, str] = {}  # of the expressions that have one
        self._kinds: dict[NodeKind, Callable[[Node], Expression]] = {
            Kind.INPUT: lambda node: self._squeeze(Expression(inputs[node]), node.shape),
            Kind.RULE: self._elementwise,
            Kind.TEST: self._elementwise,
            Kind.WHERE: lambda node: call("np.where", *self._aligned(node)),
            Kind.CAST: self._cast,
            Kind.PART: self._part,
            Kind.STOP: self._stop,
            Kind.TAKE: self._take,
            Kind.PUT: self._put,
            Kind.JOIN: lambda node: self._join(node, node.args, node.detail),
            Kind.SUM: self._sum,
            Kind.CONTRACT: self._contract,
            Kind.CALL: self._call,
            Kind.PICK: self._pick,
        }

    # Names and statements.

    def fresh(self, stem: str, numbered: bool = True) -> str:
        """A name that nothing else has."""
        name = stem
        while numbered or name in self._taken:
            name, numbered = f"{stem}{self._counts[stem]}", False
            self._counts[stem] += 1
        self._taken.add(name)
        return name

    def write(self, start: str, text: str) -> None:
        """A statement, which is `start` and then the expression `text`."""
        if len(start) + len(text) + 4 > WIDTH:
            rows = textwrap.wrap(text, WIDTH - 8, break_long_words=False, break_on_hyphens=False)
            text = "(\n" + "".join(f"        {row}\n" for row in rows) + "    )"
        self.lines.append(f"    {start}{text}")

    def _named(self, value: Expression) -> Expression:
        if not value.text.isidentifier() and value.text not in self._names:
            self._names[value.text] = self.fresh("v")
            self.write(f"{self._names[value.text]} = ", value.text)
        return Expression(self._names.get(value.text, value.text))

    def literal(self, value: Any) -> Expression:
        """A number, or the name of an array at the top of the module."""
        value = np.asarray(value)
        if not value.ndim:
            return scalar(value.item())
        if not value.size or not any(value.strides):
            filling = scalar(value.flat[0].item() if value.size else 0.0)
            return call("np.full", str(value.shape), filling)
        text = expressions.array(value)
        if text not in self.constants:
            self.constants[text] = self.fresh("c")
        return Expression(self.constants[text])

    def _indices(self, places: Any) -> str:
        short = places.size <= 6 and places.ndim < 2
        return str(places.tolist()) if short else self.literal(places).text

    # Nodes, in the forms that their users need.

    def __getitem__(self, node: Node) -> Expression:
        """The node without its axes of length 1, after any statements that it needs."""
        if _is_constant(node):
            return self.literal(node.value.reshape(squeezed(node.shape)))
        self.compute(node)
        return self._values[node]

    def compute(self, node: Node) -> None:
        """Write the statements that a node still needs."""
        for x in ancestors([node], self._values):
            if not _is_constant(x):
                value = self._kinds[x.kind](x)
                shared = self._uses[x] > 1 or value.text in self._names
                part = x.kind is Kind.TAKE and x.size == 1 and x.args[0] in self._inputs
                inline = not (shared or part or len(value.text) > _INLINE)
                self._values[x] = value if inline else self._named(value)

    def shaped(self, node: Node, shape: Shape) -> Expression:
        """The node's entries in this very shape."""
        if _is_constant(node):
            return self.literal(node.value.reshape(shape))
        if shape == squeezed(node.shape):
            return self[node]
        if node in self._inputs and shape == node.shape:
            return Expression(self._inputs[node])
        if squeezed(shape) == squeezed(node.shape):
            return self[node].indexed([":", *("None" if n == 1 else ":" for n in shape)])
        return self[node].reshaped(shape)

    def at_points(self, node: Node, shape: Shape) -> Expression:
        """The same with an axis of points, even for a constant."""
        if not _is_constant(node):
            return self.shaped(node, shape)
        if not node.size or (node.uniform == 0 and expressions.number(node.uniform) == "0.0"):
            return call("np.zeros", with_points(shape))
        if node.uniform is not None:
            return call("np.full", with_points(shape), scalar(node.uniform))
        return call("np.broadcast_to", self.shaped(node, shape), with_points(shape))

    def _squeeze(self, value: Expression, shape: Shape) -> Expression:
        return value.indexed([":", *("0" if n == 1 else ":" for n in shape)])

    def _aligned(self, node: Node) -> list[Expression]:
        """The arguments of an elementwise node, ready to broadcast."""
        found = []
        for x in node.args:
            padded = (1,) * (len(node.shape) - len(x.shape)) + x.shape
            shape = [own for own, n in zip(padded, node.shape, strict=True) if n != 1]
            while _is_constant(x) and shape[:1] == [1]:
                del shape[0]
            found.append(self.shaped(x, tuple(shape)))
        return found

    # One method for each kind.

    def _elementwise(self, node: Node) -> Expression:
        function = node.detail.function if node.kind is Kind.RULE else node.detail
        args, logical = self._aligned(node), all(x.dtype is TRUTH for x in node.args)
        if function is np.square:
            return binary("**", Precedence.POWER, args[0], Expression("2"))
        if function in _OPERATORS:
            spell = binary if node.dtype is COMPLEX else tidied  # a sign of zero may matter
            return spell(*_OPERATORS[function], *args)
        if logical and function in _LOGIC:
            return binary(_LOGIC[function], Precedence.LOGIC, *args)
        if function is np.negative or (logical and function is np.logical_not):
            return unary("~" if logical else "-", *args)
        form = calls.function_format(function, self.helpers)
        return Expression(form.format(*(x.text for x in args)))

    def _part(self, node: Node) -> Expression:
        name, a = node.detail.__name__, self[node.args[0]]
        return call(f"np.{name}", a) if node.dtype is COMPLEX else a.then(f".{name}")

    def _cast(self, node: Node) -> Expression:
        (a,) = node.args
        if a.dtype is TRUTH:
            return call("np.where", self[a], "1.0", "0.0")
        return binary("+", Precedence.SUM, self[a], Expression("0j"))

    def _stop(self, node: Node) -> Expression:
        (a,) = node.args
        return self[a] if a.kind is Kind.RULE and a.detail.jumps else call("_constant", self[a])

    def _take(self, node: Node) -> Expression:
        (a,), places, shape = node.args, node.detail, squeezed(node.shape)
        source, own = self[a], squeezed(a.shape)
        if not isinstance(places, Strided):
            places = as_map(places.flat().reshape(node.shape))
        core = views.moving(places) if isinstance(places, Strided) else None
        found = None if core is None else views.view(source, own, core)
        if found is None:
            listed = (
                places.flat().reshape(shape) if core is None else core.flat().reshape(core.shape)
            )
            found = views.flattened(source, own).indexed([":", self._indices(listed)])
        if core is None or core.shape == shape:
            return found
        axes = zip(places.shape, places.strides, strict=True)
        keys = [":" if stride else "None" for n, stride in axes if n != 1]
        return call("np.broadcast_to", found.indexed([":", *keys]), with_points(shape))

    def _join(self, node: Node, parts: Sequence[Node], rows: int = 1) -> Expression:
        lead = squeezed([rows])
        single = all(x.size == rows for x in parts)
        blocks = [self.at_points(x, lead if single else (*lead, x.size // rows)) for x in parts]
        listed = f"[{', '.join(x.text for x in blocks)}]"
        joined = call("np.stack" if single else "np.concatenate", listed, "axis=-1")
        same = (*lead, node.size // rows) == squeezed(node.shape)
        return joined if same else joined.reshaped(squeezed(node.shape))

    def _put(self, node: Node) -> Expression:
        parts, shape = list(zip(node.args, node.detail, strict=True)), squeezed(node.shape)
        if all(isinstance(places, Strided) and places.is_contiguous for _, places in parts):
            blocks = sorted(parts, key=lambda part: part[1].offset)
            starts = np.cumsum([0, *(x.size for x, _ in blocks)]).tolist()
            if starts == [*(places.offset for _, places in blocks), node.size]:
                return self._join(node, [x for x, _ in blocks])
        keys = [_plain_slices(shape, places) for _, places in parts]
        flat = any(key is None for key in keys)
        own = (node.size,) if flat else shape
        values = [
            self.shaped(x, squeezed([x.size] if flat else places.shape))
            if x.uniform is None
            else scalar(x.uniform)
            for x, places in parts
        ]
        out, filled = Expression(self.fresh("v")), np.zeros(node.size, bool)
        kind = ["complex"] if node.dtype is COMPLEX else []
        zeros = call("np.zeros", with_points(own), *kind, f"like={self._like}")
        self.write(f"{out.text} = ", zeros.text)
        for (_, places), key, value in zip(parts, keys, values, strict=True):
            listed = places.flat()
            if flat:
                key = _plain_slices(squeezed(own), as_map(listed)) or [
                    self._indices(listed.squeeze())
                ]
            where = ", ".join([":", *(key or [])])
            if len(np.unique(listed)) < len(listed):
                self.write("", call("np.add.at", out, f"np.s_[{where}]", value).text)
            else:
                self.write(
                    f"{out.text}[{where}] {'+=' if filled[listed].any() else '='} ", value.text
                )
            filled[listed] = True
        return out if own == shape else out.reshaped(shape)

    def _sum(self, node: Node) -> Expression:
        (a,) = node.args
        axes = tuple(1 + len(squeezed(a.shape[:d])) for d in node.detail)
        return self[a].then(f".sum(axis={axes if len(axes) > 1 else axes[0]})")

    def _contract(self, node: Node) -> Expression:
        a, b = sorted(node.args, key=_is_constant)
        full = np.broadcast_shapes(a.shape, b.shape)
        letters = iter(string.ascii_lowercase[8:15] + string.ascii_uppercase)
        axes = ["" if n == 1 else next(letters) for n in full]
        left, right, out = (
            "".join(axis for axis, n in zip(axes, x.shape, strict=True) if n != 1)
            for x in (a, b, node)
        )
        if _is_constant(b) and len(right) <= 2 and left[-1] in right and left[-1] not in out:
            kept = right.replace(left[-1], "")
            if out == left[:-1] + kept and len(node.detail) == 1:
                matrix = self[b] if right[0] == left[-1] else self[b].then(".T")
                return binary("@", Precedence.PRODUCT, self[a], matrix)
        formula = f'"p{left},{"" if _is_constant(b) else "p"}{right}->p{out}"'
        options = ["optimize=True"] if math.prod(full) >= _LARGE_PRODUCT else []
        return call("np.einsum", formula, self[a], self[b], *options)

    def _call(self, node: Node) -> Expression:
        form, rank = calls.primitive_format(node), max(len(x.shape) for x in node.args)
        args = [self.at_points(x, (1,) * (rank - len(x.shape)) + x.shape) for x in node.args]
        text = form.format(", ".join(x.text for x in args))
        single = text.startswith("(")
        names = [self.fresh("v") for _ in range(1 if single else len(node.graph.samples[node]))]
        self.write(f"{', '.join(names)} = ", text[1:-2] if single else text)
        self._results[node] = names
        return Expression(names[0])

    def _pick(self, node: Node) -> Expression:
        return self._squeeze(Expression(self._results[node.args[0]][node.detail]), node.shape)

    # Checks.

    def require(self, guard: Node, expected: Any) -> None:
        """Stop unless the guard has the truth values that were recorded."""
        if guard.kind is not Kind.STILL:
            found = self[guard]
            expected = np.reshape(expected, squeezed(guard.shape))
            expected = expected.all() if expected.all() == expected.any() else expected
        elif form := calls.decision_format(guard):
            found = Expression(form.format(*(self.shaped(x, x.shape).text for x in guard.args)))
            expected = guard.detail[1]
        else:
            value, answer = call("_constant", self[guard.args[0]]), np.squeeze(guard.detail[1])
            found, expected = binary("==", Precedence.COMPARISON, value, self.literal(answer)), True
        self.write("", call("_require", found, self.literal(expected)).text)


def _plain_slices(shape: Shape, places: Map) -> list[str] | None:
    """The keys that give `places` with no repeats and no change in the order of the axes."""
    if not isinstance(places, Strided) or views.moving(places).shape != squeezed(places.shape):
        return None
    found = views.subscript(shape, views.moving(places))
    return found[0] if found and found[1] == sorted(found[1]) else None
