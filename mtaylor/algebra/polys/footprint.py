"""The memory that polynomials take, for ``sys.getsizeof``. Dask plans its work by that."""

import numpy as np

from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.storage import Data
from mtaylor.kernel.ring import Ring

_SAMPLE = 256  # of the entries of a larger array
_OVERHEAD = 64  # bytes of a polynomial besides its coefficients
_OBJECT = 200  # bytes of a fraction or an mpmath number of moderate length


def footprint(ring: Ring, data: Data) -> int:
    """About how many bytes the data holds. Each entry is stored over its own variables only."""
    entries = storage.as_array(data)
    if not entries.size:
        return 0
    places = np.arange(entries.size)
    if entries.size > _SAMPLE:  # even steps could follow one column of a matrix
        places = np.random.default_rng(0).integers(entries.size, size=_SAMPLE)
    extents = (storage.extent(ring, entry) for entry in entries.flat[places])
    terms = sum(ring.monomials.local(support).size(degree) for support, degree in extents)
    each = ring.width * (_OBJECT if ring.dtype == object else ring.storage.itemsize)
    return int(entries.size * (_OVERHEAD + each * terms // len(places)))
