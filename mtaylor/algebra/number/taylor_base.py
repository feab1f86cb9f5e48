"""The primitives of `Numeric` for arrays of kernel polynomials."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np

from mtaylor.algebra import providers
from mtaylor.algebra.elementwise import apply, fast_path
from mtaylor.algebra.number import deferral
from mtaylor.algebra.polys import storage, ties
from mtaylor.algebra.polys.lane_splits import LaneMask, mask_bits, truth, uniform
from mtaylor.algebra.polys.promotion import (
    broadcast_shape,
    call,
    common_ring,
    common_ring_of,
    in_ring,
    unify,
)
from mtaylor.algebra.polys.storage import Data
from mtaylor.algebra.protocol import foreign, scipy_shims
from mtaylor.algebra.protocol.numeric import COMPARISONS, Numeric, leader
from mtaylor.algebra.rules.rule import Rule
from mtaylor.errors import InputError, UnsupportedError
from mtaylor.kernel import config
from mtaylor.kernel.ring import Ring, make_ring

C = TypeVar("C", bound="Carrier")

_new, _ndarray = object.__new__, np.ndarray
_PLAIN = frozenset((np.ndarray, float, int))


if TYPE_CHECKING:
    # NumPy's stubs ignore its protocols. But they accept a scalar of unknown dtype everywhere, and
    # do not claim that a ufunc of one is an ndarray.
    class _Base(Numeric, np.generic):  # type: ignore[misc]
        __slots__ = ("_data",)
        __array__: Any

else:

    class _Base(fast_path.Box, Numeric):
        __slots__ = ()


class Carrier(_Base):
    """Holds data. `Taylor` adds the public methods."""

    __slots__ = ()
    _data: Data
    _empty_ring: Ring  # set only where there is no polynomial to ask
    _scalar_type: ClassVar[Any]
    _array_type: ClassVar[Any]

    @classmethod
    def _wrap(cls: type[C], data: Data, ring: Ring | None = None) -> C:
        if type(data) is _ndarray and not data.ndim:
            data = data[()]
        result: C = _new(cls._array_type if type(data) is _ndarray else cls._scalar_type)
        result._data = data
        if ring is not None and type(data) is _ndarray and not data.size:
            result._empty_ring = ring
        return result

    @property
    def _ring(self) -> Ring:
        data = self._data
        if type(data) is _ndarray and not data.size:
            return self._empty_ring
        ring: Ring = (data.item(0) if type(data) is _ndarray else data).ring
        return ring

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        """The shape of the array of polynomials; ``()`` for one."""
        return self._data.shape if type(self._data) is _ndarray else ()

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the coefficients."""
        if scipy_shims.called_by(scipy_shims.OBJECT_MEAN):
            raise AttributeError("dtype")
        return self._ring.dtype

    _mask = property(foreign.refuse_masked_operation)

    def _call(self, ufunc: Any, inputs: Sequence[Any]) -> Any:
        for x in inputs:
            if x is not self and type(x) not in _PLAIN and foreign.is_labelled(x):
                foreign.watch_labels(x, self._ring.space._variables)
        return Numeric._call(self, ufunc, inputs)

    def _is_large(self, operands: Sequence[Any]) -> bool:
        """Whether an operation on these should try packed storage first."""
        arrays = [getattr(x, "_data", None) if isinstance(x, Carrier) else x for x in operands]
        return deferral.is_large(arrays) and not deferral.is_off.get()

    def _readable(self) -> Any:
        """These entries as an array that has `_data`, for reading only."""
        return self

    def _apply(self, rule: Rule, *operands: Any) -> Any:
        if rule.pieces is not None:
            return self._apply_pieces(rule, operands)
        if self._is_large(operands) and (found := _packed().apply(rule, operands)) is not None:
            return found
        fast_path.learn(rule, operands[-1])
        ring, unified = unify(*operands)
        if rule.complex_cut and ring.dtype.kind != "f":
            apply.check_complex_cut(ring, rule, *unified)
        return self._wrap(apply.apply_rule(ring, rule, *unified), ring)

    def _apply_pieces(self, rule: Rule, operands: tuple[Any, ...]) -> Any:
        assert rule.pieces is not None
        sides, choices, smooth_if_definite, complex_form = rule.pieces
        if any(map(_is_complex, operands)):
            if complex_form is None:
                raise apply.refuse_complex(rule)
            return complex_form(*operands)
        pair, results = sides(*operands), choices(*operands)
        is_large = leader(*pair, *results)._is_large([*pair, *results])
        if is_large and (found := _packed().choose_piece(rule, pair, results)) is not None:
            return found
        ring, unified = unify(*pair, *results)
        data = ties.choose_piece(ring, rule.name, unified[:2], unified[2:], smooth_if_definite)
        return self._wrap(data, ring)

    def _test(self, ufunc: Any, *operands: Any) -> Any:
        ring, unified = unify(*operands)
        if ufunc in COMPARISONS:
            return ties.compare(ring, ufunc, *unified)
        return truth(ring.lanes, ufunc(*(storage.values(ring, x) for x in unified)))

    def _decide(self, function: Callable[..., Any], *operands: Any) -> Any:
        ring = common_ring_of(operands)
        values = [
            x._samples()
            if isinstance(x, Carrier) and x._ring is ring
            else storage.values(ring, in_ring(x, ring))
            for x in operands
        ]
        lanes = range(1 if ring.shared_values else ring.width)
        answers = [function(*(v[..., lane % v.shape[-1]] for v in values)) for lane in lanes]
        if len({np.shape(answer) for answer in answers}) > 1:
            uniform(ring.lanes, np.array([np.size(answer) for answer in answers]))
        return uniform(ring.lanes, np.stack(answers, axis=-1))[()]

    def _samples(self) -> Any:
        ring = self._ring
        values = storage.values(ring, self._data)
        return values[..., :1] if ring.shared_values else values

    def _primitive(self, primitive: Any, *operands: Any) -> Any:
        return primitive.lift(*operands)

    def _where(self, condition: Any, a: Any, b: Any) -> Any:
        is_large = self._is_large([condition, a, b])
        if is_large and (found := _packed().where(condition, a, b, self._constants(0))) is not None:
            return found
        mask = [condition] if isinstance(condition, LaneMask) else []
        ring, (a, b, *_) = unify(a, b, self._constants(0), *mask)
        return self._wrap(ties.select(ring, mask_bits(condition, ring.lanes), a, b), ring)

    def _inner(self, a: Any, b: Any) -> Any:
        is_large = self._is_large([a, b]) or _is_large_matrix(a) or _is_large_matrix(b)
        if is_large and (found := providers.one("packed sums").inner(a, b)) is not None:
            return found
        if fast_path.ENABLED:
            data = config.default.inner(*[x._data if isinstance(x, Carrier) else x for x in (a, b)])
            if data is not NotImplemented:
                return self._wrap(data)
        ring, unified = unify(a, b)
        shape = broadcast_shape(*unified)
        if 0 in shape:
            return self._wrap(storage.constants(ring, np.zeros(shape[:-1], int)), ring)
        return self._wrap(call(ring.kernel.inner, *unified))

    def _rearrange(self, move: Callable[..., Any], *operands: Any) -> Any:
        if len(operands) == 1 and operands[0] is self:
            ring, arrays = self._ring, [self._data]
        else:
            ring, unified = unify(*operands)
            arrays = [storage.polynomials(ring, x) for x in unified]
        moved = move(*map(storage.as_array, arrays))
        if isinstance(moved, list | tuple):
            return type(moved)(self._wrap(part, ring) for part in moved)
        return self._wrap(moved, ring)

    def _subscript(self, key: Any) -> Any:
        data = storage.as_array(self._data)[key]
        return self._wrap(data, self._ring if type(data) is _ndarray else None)

    def _assign(self, key: Any, value: Any) -> None:
        own, array = self._ring, storage.as_array(self._data)
        if isinstance(value, Carrier) and value._ring is own:
            array[key] = value._data
        else:
            ring = unify(self._constants(0), value)[0]
            if ring.dtype.kind == "c" and own.dtype.kind != "c":
                raise UnsupportedError(
                    "Storing a complex number in a real array would drop its imaginary part. "
                    "Make the array with dtype=complex, or store t.real."
                )
            ring = ring if ring.dtype == own.dtype else make_ring(ring.space, own.dtype, ring.lanes)
            data = storage.polynomials(ring, in_ring(value, ring))
            if ring.key != own.key and array.size:
                _widen_in_place(array, own, ring, key, data)
            array[key] = data
        if not array.ndim:
            self._data = array[()]

    def _constants(self, numbers: Any) -> Any:
        ring = common_ring([self._ring], [numbers])
        return self._wrap(storage.constants(ring, numbers), ring)

    def _constant_part(self) -> Any:
        ring = self._ring
        return self._wrap(storage.constants(ring, storage.values(ring, self._data), True), ring)

    def _complex_part(self, part: Any) -> Any:
        ring, data = apply.complex_part(self._ring, self._data, part)
        return self._wrap(data, ring)

    def _moved_to(self, target: Ring, moved: Sequence[int]) -> Any:
        """A copy in another ring, where variable v is ``moved[v]``."""
        return self._wrap(storage.convert(self._ring, self._data, target, moved), target)

    @property
    def _entries(self) -> Data:
        return self._data

    def _real_array(self, entries: Data) -> Any:
        return self._wrap(entries)

    def _from_objects(self, entries: np.ndarray[Any, Any]) -> Any:
        flat, own = entries.ravel().tolist(), self._ring
        if all(type(x) is self._scalar_type and x._data.ring is own for x in flat):
            data = np.fromiter((x._data for x in flat), object, len(flat))
            return self._wrap(data.reshape(entries.shape), own)
        flat = [x if isinstance(x, Carrier) else np.asarray(x) for x in flat]
        if any(x.ndim for x in flat):
            raise InputError("The entries of an object array must be scalars; use np.stack.")
        ring, unified = unify(*flat)
        data = np.fromiter((storage.polynomials(ring, x) for x in unified), object, len(flat))
        return self._wrap(data.reshape(entries.shape), ring)


def _packed() -> Any:
    return providers.one("packed elementwise")


def _is_large_matrix(x: Any) -> bool:
    """A product with one may go to BLAS even if the other factor's variables differ."""
    return type(x) is _ndarray and x.ndim > 1 and x.size >= deferral.least_entries


def _is_complex(x: Any) -> bool:
    if isinstance(x, Carrier):
        ring = x._ring
        return apply.is_complex(ring, x._data) if ring.dtype == object else ring.dtype.kind == "c"
    return not isinstance(x, LaneMask) and np.iscomplexobj(x)


def _widen_in_place(array: Data, ring: Ring, target: Ring, key: Any, value: Data) -> None:
    """Move the whole array behind a view into `target`, so that all its views stay in one ring."""
    if not array.flags.writeable:
        raise InputError("This array is a read-only view. Copy it first.")
    array.copy()[key] = value  # a bad index or shape fails here, before anything has changed
    whole = array.base if isinstance(array.base, np.ndarray) else array
    whole[...] = storage.convert(ring, whole, target)
