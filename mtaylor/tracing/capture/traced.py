"""`Traced`: what a function works on while it is recorded.

An array that is indexed or rearranged becomes an integer array of labels, each naming one entry
of one node. NumPy then does the views and assignments, and a node is made only when the entries
are next computed with.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mtaylor.algebra.elementwise import fast_path
from mtaylor.algebra.number.variables import variables
from mtaylor.algebra.protocol import scipy_shims
from mtaylor.algebra.protocol.numeric import COMPARISONS, Numeric, Sized, operand
from mtaylor.algebra.rules.rule import Rule, argument_types
from mtaylor.errors import InputError, UnsupportedError
from mtaylor.tracing.capture import guards
from mtaylor.tracing.capture.masks import Mask
from mtaylor.tracing.graph import build
from mtaylor.tracing.graph.evaluate import sample
from mtaylor.tracing.graph.labels import entry, gather, label, labels_of
from mtaylor.tracing.graph.nodes import COMPLEX, REAL, TRUTH, Graph, Kind, Node, Tie

_ORDERINGS = COMPARISONS - {np.equal, np.not_equal}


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
    if type(x) in (float, int, np.float64):
        return graph.constant(x)
    x = operand(x)
    if isinstance(x, Traced) and x._graph is graph:
        return x._node
    if isinstance(x, Numeric):
        return graph.outside(x)
    numbers = np.asarray(x)
    if numbers.dtype.kind not in "biufc":
        try:  # fractions and the like
            numbers = np.array(np.asarray(numbers + 0.0).tolist())
        except TypeError:
            raise UnsupportedError(f"A recorded value cannot be combined with {x!r}.") from None
    return graph.constant(numbers)


@functools.cache
def _require_complex_rule(rule: Rule) -> None:
    """Refuse complex arguments where the algebra does."""
    with np.errstate(all="ignore"):
        rule.function(*[1.0] * (rule.function.nin - 1), variables(0.5 + 0.5j, 1))


class Traced(fast_path.Box, Numeric):
    """A scalar that is being recorded, and the base of recorded arrays."""

    __slots__ = ("_dtype", "_graph", "_label_array", "_whole")
    __array_priority__ = 200.0
    _graph: Graph
    _whole: Node | None  # with all its entries in order; else they are in `_label_array`
    _label_array: Any
    _dtype: np.dtype[Any]
    _wrap = staticmethod(wrap)

    @property
    def _node(self) -> Node:
        if self._whole is None and not self._label_array.ndim:  # a view of one entry
            return self._labelled(self._label_array, self._dtype)._node
        return self._whole or gather(self._graph, self._label_array, self._dtype)

    @property
    def _labels(self) -> Any:
        if self._whole is not None:
            if not self._whole.shape:  # a scalar has no views
                return np.asarray(labels_of(self._whole))
            self._label_array, self._whole = labels_of(self._whole), None
        return self._label_array

    @property
    def shape(self) -> tuple[int, ...]:
        return self._whole.shape if self._whole else tuple(self._label_array.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        if scipy_shims.called_by(scipy_shims.OBJECT_MEAN):
            raise AttributeError("dtype")
        return self._dtype

    @property
    def value(self) -> Any:
        """The plain value. The recording then holds for this very value only."""
        if scipy_shims.called_by(scipy_shims.QUANTITY_UFUNC):
            raise AttributeError("value")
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
        is_complex = build.joint_dtype(nodes) is COMPLEX
        if rule.function is np.conjugate:
            return wrap(build.part(nodes[0], np.conjugate) if is_complex else nodes[0])
        if is_complex and rule.pieces and rule.pieces.complex_form:
            return rule.pieces.complex_form(*operands)
        if is_complex:
            _require_complex_rule(rule)
        elif "d" not in argument_types(rule.function):  # complex on the real line
            return rule.function(*(x + 0j for x in operands))
        node = build.apply(rule, *nodes)
        if self._graph.open and rule.function not in (np.add, np.subtract, np.multiply):
            self._note_modes(node)
            self._note_kinks(rule, node, nodes)
        return wrap(build.stop(node) if rule.jumps else node)

    def _note_kinks(self, rule: Rule, node: Node, args: Sequence[Node]) -> None:
        if node.dtype is COMPLEX and rule.complex_cut and args[rule.complex_cut.argument].varies:
            with self._graph.closed():
                part, condition, place = rule.complex_cut
                given: list[Any] = [np.nan if x.varies else wrap(x) for x in args]
                given[place] = wrap(args[place])
                across = part(given[place])
                self._note_tie(node, np.equal(across, 0) & condition(*given), across, 0)
        if node.varies and (rule.pieces or rule.cut or rule.jumps):
            with self._graph.closed():
                self._note_tie(node, *guards.kink(rule, [wrap(x) for x in args], wrap(node)))

    def _note_tie(self, owner: Node, *parts: Any) -> None:
        tie = Tie(*self._nodes(parts))
        if tie.a.varies or tie.b.varies:
            self._graph.ties[owner.args[0] if owner.kind is Kind.TAKE else owner] = tie

    def _test(self, ufunc: Any, *operands: Any) -> Any:
        nodes = self._nodes(operands)
        if ufunc in _ORDERINGS and build.joint_dtype(nodes) is COMPLEX:
            raise UnsupportedError(f"np.{ufunc.__name__} cannot order complex numbers.")
        node = build.test(ufunc, *nodes)
        if self._graph.open and ufunc in COMPARISONS:
            self._note_tie(node, *map(wrap, (build.test(np.equal, *nodes), *nodes)))
        return wrap(node)

    def _decide(self, function: Callable[..., Any], *operands: Any) -> Any:
        nodes = tuple(self._nodes(operands))
        answer = np.array(function(*map(sample, nodes)))
        self._graph.guard(build.make(Kind.STILL, nodes, (function, answer), (), TRUTH), np.True_)
        return answer.copy()[()]

    def _primitive(self, primitive: Any, *operands: Any) -> Any:
        graph, nodes = self._graph, self._nodes(operands)
        try:
            results = build.call(primitive, *nodes)
        except Exception:
            guards.guard_raising(primitive, nodes, True)  # the function may catch it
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
        is_own = isinstance(x, Traced) and x._graph is self._graph
        return x if is_own else wrap(to_node(self._graph, x))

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
        return wrap(build.cast(entry(self._graph, int(labels)), dtype))

    def _subscript(self, key: Any) -> Any:
        labels = self._labels[key]
        found = self._labelled(labels, self._dtype)
        if type(found) is Traced and type(labels) is np.ndarray:
            if labels.base is None:  # an index that is an array gives a copy
                return self._labelled(labels.reshape(1), self._dtype)._subscript((0, ...))
            view = object.__new__(TracedArray)
            view._graph, view._whole, view._dtype = self._graph, None, self._dtype
            view._label_array, view._parent, view._place = labels, self, key
            return view
        return found

    def _assign(self, key: Any, value: Any) -> None:
        if self._dtype is TRUTH:
            value = value if isinstance(value, TracedMask) else np.asarray(value != 0)
        stored = self._own(value)
        if stored._dtype is COMPLEX and self._dtype is not COMPLEX:
            raise UnsupportedError(
                "Storing a complex number in a real array would drop its imaginary part. "
                "Make the array with dtype=complex, or store t.real."
            )
        labels = self._labels
        labels[key] = labels_of(stored._whole) if stored._whole else stored._labels
        if self._whole is not None:  # a scalar
            self._whole = self._labelled(labels, self._dtype)._whole

    def _constants(self, numbers: Any) -> Any:
        node = to_node(self._graph, numbers)
        return wrap(build.cast(node, COMPLEX if COMPLEX in (node.dtype, self._dtype) else REAL))

    def _constant_part(self) -> Any:
        return wrap(build.stop(self._node))

    def _samples(self) -> Any:
        return np.asarray(sample(self._node))[..., None]

    def _complex_part(self, part: Any) -> Any:
        return wrap(build.part(self._node, part))

    _entries = _labels

    def _real_array(self, entries: Any) -> Any:
        return _new(self._graph, None, entries, REAL)

    def _from_objects(self, entries: np.ndarray[Any, Any]) -> Any:
        nodes = self._nodes(entries.ravel().tolist())
        if any(x.shape for x in nodes):
            raise InputError("The entries of an object array must be scalars; use np.stack.")
        labels = np.array([label(x) for x in nodes], np.int64).reshape(entries.shape)
        return self._labelled(labels, COMPLEX if any(x.dtype is COMPLEX for x in nodes) else REAL)


class TracedArray(Sized, Traced):
    """A `Traced` with at least one axis, or a view of one entry."""

    __slots__ = ("_parent", "_place")
    __getitem__ = Traced._subscript

    def _detach(self) -> None:
        self._parent, self._whole = None, self._node


class TracedMask(Mask, Traced):
    """Recorded truth values, of any shape."""

    __slots__ = ()
    __getitem__ = Traced._subscript
