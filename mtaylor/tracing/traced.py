"""`Traced`: what a function works on while it is recorded.

An array that is indexed or rearranged becomes an integer array of labels, each naming one entry
of one node. NumPy then does the views and assignments, and a node is made only when the entries
are next computed with.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mtaylor.algebra import elementwise, foreign, shortcuts
from mtaylor.algebra.numeric import COMPARISONS, Numeric, Sized, operand
from mtaylor.algebra.rule import Rule
from mtaylor.algebra.seeding import variables
from mtaylor.errors import InputError, UnsupportedError
from mtaylor.tracing import build
from mtaylor.tracing.evaluate import sample
from mtaylor.tracing.graph import COMPLEX, REAL, TRUTH, Graph, Kind, Node

_LOGICAL = {
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
}
_LOGICAL |= {ufunc: ufunc for ufunc in _LOGICAL.values()}
_MOVES = {
    np.reshape,
    np.broadcast_to,
    np.transpose,
    np.moveaxis,
    np.swapaxes,
    np.expand_dims,
    np.ravel,
    np.shape,
    np.ndim,
    np.size,
}


def wrap(node: Node) -> "Traced":
    """A new array with the entries of a node."""
    return _new(node.graph, node, None, node.dtype)


def _new(graph: Graph, node: Node | None, labels: Any, dtype: np.dtype[Any]) -> "Traced":
    shape = labels.shape if node is None else node.shape
    result = object.__new__(TracedMask if dtype is TRUTH else TracedArray if shape else Traced)
    result._graph, result._whole, result._label_array, result._dtype = graph, node, labels, dtype
    return result


def to_node(graph: Graph, x: Any) -> Node:
    """Any operand as a node."""
    if type(x) in (float, int):
        return graph.constant(x)
    x = operand(x)
    if isinstance(x, Traced) and x._graph is graph:
        return x._node
    if isinstance(x, Numeric):
        return graph.outside(x)
    numbers = np.asarray(x)
    if numbers.dtype.kind not in "biufc":
        try:
            numbers = (
                numbers + 0.0 if numbers.dtype != object else np.array((numbers + 0.0).tolist())
            )
        except TypeError:
            raise UnsupportedError(f"A recorded value cannot be combined with {x!r}.") from None
    return graph.constant(numbers)


def _raises(primitive: Any, *values: Any) -> bool:
    try:
        primitive(*values)
    except Exception:
        return True
    return False


def guard_raising(primitive: Any, args: Sequence[Node], expected: bool) -> None:
    """Make it a branch whether a primitive raises an error for these arguments."""
    decision = functools.partial(_raises, primitive), np.array(expected)
    guard = build.make(Kind.STILL, tuple(args), decision, (), TRUTH)
    if guard.kind is not Kind.CONSTANT:
        guard.graph.guards[guard] = np.True_


@functools.cache
def _require_complex_rule(rule: Rule) -> None:
    """Refuse complex arguments where the algebra does."""
    with np.errstate(all="ignore"):
        rule.function(*[1.0] * (rule.function.nin - 1), variables(0.5 + 0.5j, 1))


def _kink(rule: Rule, operands: Sequence[Any]) -> tuple[Any, Any, Any]:
    """(where, a, b): there the function has a kink or jump, unless a - b is constant."""
    if rule.pieces:
        a, b = rule.pieces.sides(*operands)
        return np.equal(a, b), a, b
    if rule.cut:
        across, condition = rule.cut(*operands)
        return np.equal(across, 0) & condition, across, 0
    assert rule.jumps is not None
    return rule.jumps(*operands), operands[0], 0


class Traced(shortcuts.Box, Numeric):
    """A scalar that is being recorded, and the base of recorded arrays."""

    __slots__ = ("_dtype", "_graph", "_label_array", "_whole")
    __array_priority__ = 200.0
    _graph: Graph
    _whole: Node | None
    _label_array: Any
    _dtype: np.dtype[Any]

    @property
    def _node(self) -> Node:
        return self._whole or build.gather(self._graph, self._label_array, self._dtype)

    @property
    def _labels(self) -> Any:
        if self._whole is not None:
            self._label_array, self._whole = build.labels_of(self._whole), None
        return self._label_array

    @property
    def shape(self) -> tuple[int, ...]:
        return self._whole.shape if self._whole else tuple(self._label_array.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        if foreign.called_by(foreign.OBJECT_MEAN):
            raise AttributeError("dtype")
        return self._dtype

    @property
    def value(self) -> Any:
        """The plain value. The recording then holds for this very value only."""
        return self._decide(np.copy, self)

    def __repr__(self) -> str:
        return f"Traced({sample(self._node)})"

    def __format__(self, spec: str) -> str:
        return format(sample(self._node), spec)

    def __copy__(self) -> "Traced":
        return wrap(self._node)

    def __deepcopy__(self, memo: Any) -> "Traced":
        return wrap(self._node)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is np.where and len(args) == 3 and isinstance(args[0], TracedMask):
            return self._where(*args)
        return super().__array_function__(function, types, args, options)

    def _nodes(self, operands: Sequence[Any]) -> list[Node]:
        return [to_node(self._graph, x) for x in operands]

    def _apply(self, rule: Rule, *operands: Any) -> Any:
        nodes = self._nodes(operands)
        is_complex = any(x.dtype is COMPLEX for x in nodes)
        if rule.function is np.conjugate:
            return self.real - 1j * self.imag if is_complex else wrap(nodes[0])
        if is_complex and rule.pieces and rule.pieces.complex_form:
            return rule.pieces.complex_form(*operands)
        if is_complex:
            _require_complex_rule(rule)
        elif "d" not in elementwise.argument_types(rule.function):  # complex on the real line
            return rule.function(*(x + 0j for x in operands))
        node = build.apply(rule, *nodes)
        if self._graph.open and rule.function not in (np.add, np.subtract, np.multiply):
            self._note_modes(node)
        if self._graph.open and is_complex and rule.complex_cut and nodes[0].varies:
            with self._graph.closed():
                z, (part, condition) = wrap(nodes[0]), rule.complex_cut
                self._watch(node, np.equal(part(z), 0) & condition(z), part(z), 0)
        if self._graph.open and node.varies and (rule.pieces or rule.cut or rule.jumps):
            with self._graph.closed():
                self._watch(node, *_kink(rule, [wrap(x) for x in nodes]))
        return wrap(build.stop(node) if rule.jumps else node)

    def _watch(self, owner: Node, *tie: Any) -> None:
        mask, a, b = self._nodes(tie)
        if a.varies or b.varies:
            self._graph.ties[owner.args[0] if owner.kind is Kind.TAKE else owner] = mask, a, b

    def _test(self, ufunc: Any, *operands: Any) -> Any:
        nodes = self._nodes(operands)
        if ufunc in COMPARISONS - {np.equal, np.not_equal} and any(
            x.dtype is COMPLEX for x in nodes
        ):
            raise UnsupportedError(f"np.{ufunc.__name__} cannot order complex numbers.")
        node = build.test(ufunc, *nodes)
        if self._graph.open and ufunc in COMPARISONS:
            self._watch(node, *map(wrap, (build.test(np.equal, *nodes), *nodes)))
        return wrap(node)

    def _decide(self, function: Callable[..., Any], *operands: Any) -> Any:
        nodes = tuple(self._nodes(operands))
        answer = np.array(function(*map(sample, nodes)))
        self._guard(build.make(Kind.STILL, nodes, (function, answer), (), TRUTH), np.True_)
        return answer.copy()[()]

    def _guard(self, node: Node, expected: Any) -> None:
        if node.kind is not Kind.CONSTANT:
            self._graph.guards[node] = expected

    def _primitive(self, primitive: Any, *operands: Any) -> Any:
        graph, nodes = self._graph, self._nodes(operands)
        try:
            results = build.call(primitive, *nodes)
        except Exception:
            guard_raising(primitive, nodes, True)  # the function may catch it
            raise
        if graph.open and results[0].kind is Kind.PICK:
            graph.calls.add(results[0].args[0])
            self._note_modes(results[0].args[0])
        return [wrap(node) for node in results]

    def _note_modes(self, node: Node) -> None:
        if (modes := np.geterr()) != self._graph.outer_modes:
            self._graph.modes[node] = modes

    def _where(self, condition: Any, a: Any, b: Any) -> Any:
        if not isinstance(condition, TracedMask):
            condition = np.asarray(condition, bool)
        return wrap(build.where(*self._nodes((condition, a, b))))

    def _inner(self, a: Any, b: Any) -> Any:
        nodes = self._nodes((a, b))
        rank = max(len(x.shape) for x in nodes)
        left, right = (build.with_rank(x, rank) for x in nodes)
        summed = build.contract(left, right, [rank - 1])
        return wrap(build.reshape(summed, summed.shape[:-1]))

    def _own(self, x: Any) -> "Traced":
        return (
            x
            if isinstance(x, Traced) and x._graph is self._graph
            else wrap(to_node(self._graph, x))
        )

    def _rearrange(self, move: Callable[..., Any], *operands: Any) -> Any:
        arrays = [self._own(x) for x in operands]
        dtypes = {x._dtype for x in arrays}
        dtype = COMPLEX if COMPLEX in dtypes else REAL if REAL in dtypes else TRUTH
        moved = move(*(x._labels for x in arrays))
        if isinstance(moved, list | tuple):
            return type(moved)(self._labelled(part, dtype) for part in moved)
        return self._labelled(moved, dtype)

    def _labelled(self, labels: Any, dtype: np.dtype[Any]) -> "Traced":
        if labels.ndim:
            return _new(self._graph, None, labels, dtype)
        number, place = divmod(int(labels), 2**32)
        return wrap(
            build.cast(build.take(self._graph.nodes[number], build.whole((), place)), dtype)
        )

    def _subscript(self, key: Any) -> Any:
        return self._labelled(self._labels[key], self._dtype)

    def _assign(self, key: Any, value: Any) -> None:
        if self._dtype is TRUTH:
            value = value if isinstance(value, TracedMask) else np.asarray(value != 0)
        stored = self._own(value)
        if stored._dtype is COMPLEX and self._dtype is not COMPLEX:
            raise UnsupportedError(
                "Storing a complex number in a real array would drop its imaginary part. "
                "Make the array with dtype=complex, or store t.real."
            )
        self._labels[key] = build.labels_of(stored._whole) if stored._whole else stored._labels

    def _constants(self, numbers: Any) -> Any:
        node = to_node(self._graph, numbers)
        return wrap(build.cast(node, COMPLEX if COMPLEX in (node.dtype, self._dtype) else REAL))

    def _constant_part(self) -> Any:
        return wrap(build.stop(self._node))

    def _complex_part(self, part: Any) -> Any:
        return wrap(build.part(self._node, part))

    def _from_objects(self, entries: np.ndarray[Any, Any]) -> Any:
        nodes = self._nodes(entries.ravel().tolist())
        if any(x.shape for x in nodes):
            raise InputError("The entries of an object array must be scalars; use np.stack.")
        labels = np.array([x.number << 32 for x in nodes], np.int64).reshape(entries.shape)
        return self._labelled(labels, COMPLEX if any(x.dtype is COMPLEX for x in nodes) else REAL)


class TracedArray(Sized, Traced):
    """A `Traced` with at least one axis."""

    __slots__ = ()
    __getitem__ = Traced._subscript


def _logical(ufunc: Any) -> Callable[..., Any]:
    return lambda self, *others: ufunc(self, *others)


class TracedMask(Traced):
    """Truth values. Logic, arithmetic and ``np.where`` are recorded; any other use is a branch."""

    __slots__ = ()
    __getitem__ = Traced._subscript
    __and__ = __rand__ = _logical(np.logical_and)
    __or__ = __ror__ = _logical(np.logical_or)
    __xor__ = __rxor__ = _logical(np.logical_xor)
    __invert__ = _logical(np.logical_not)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray[Any, Any]:
        node = self._node
        self._guard(node, np.asarray(sample(node)))
        return np.array(sample(node), dtype)

    def __len__(self) -> int:
        return len(np.broadcast_to(False, self.shape))

    def __iter__(self) -> Any:
        return iter(np.asarray(self))

    def __bool__(self) -> bool:
        return bool(np.asarray(self))

    def __int__(self) -> Any:
        return int(np.asarray(self))

    def __float__(self) -> Any:
        return float(np.asarray(self))

    def astype(self, dtype: Any, **options: Any) -> Any:
        kind = np.dtype(dtype).kind
        return (
            self.__copy__()
            if kind == "b"
            else self * 1.0
            if kind == "f"
            else np.asarray(self, dtype)
        )

    def _call(self, ufunc: Any, inputs: Sequence[Any]) -> Any:
        if all(getattr(x, "dtype", None) == TRUTH for x in map(operand, inputs)):
            ufunc = {np.add: np.logical_or, np.multiply: np.logical_and}.get(ufunc, ufunc)
        if ufunc in _LOGICAL:
            return wrap(build.test(_LOGICAL[ufunc], *self._nodes(inputs)))
        return super()._call(ufunc, inputs)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and not options:
            return self._call(ufunc, inputs)
        return getattr(ufunc, method)(
            *_decided(inputs), **{k: _decided(v) for k, v in options.items()}
        )

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in _MOVES or (function is np.where and len(args) == 3):
            return super().__array_function__(function, types, args, options)
        return function(*_decided(args), **{k: _decided(v) for k, v in options.items()})


def _decided(x: Any) -> Any:
    if isinstance(x, list | tuple):
        return type(x)(map(_decided, x))
    return np.asarray(x) if isinstance(x, TracedMask) else x
