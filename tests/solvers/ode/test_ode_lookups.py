"""Right-hand sides that read a table by the time."""

import numpy as np
import pytest

import mtaylor as mt

TABLE = np.array([1.0, 2.0, 3.0, 4.0])


def test_the_advice_for_an_index_works():
    with pytest.raises(mt.MTaylorError, match=r"\.astype\(int\)"):
        mt.solve_ivp(lambda t, y: [TABLE[int(t.value)]], (0, 2.5), [0.0])
    found = mt.solve_ivp(lambda t, y: [TABLE[t.astype(int)]], (0, 2.5), [0.0])
    assert found.y[0, -1] == pytest.approx(1 + 2 + 3 / 2)
