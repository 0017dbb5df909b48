import numba
import numpy as np
import pytest

from qsmc import compiling


@pytest.mark.parametrize("is_changed", [False, True], ids=["this numba", "other private parts"])
def test_a_helper_serves_kernels_and_python(is_changed, monkeypatch):
    if is_changed:
        monkeypatch.delattr(compiling, "_Instructions")
    else:
        monkeypatch.delattr(compiling, "_assembled")

    @compiling.inline
    def rest(values, first):
        return values[first:]

    @compiling.inline
    def quotient(values):
        return rest(values, 1)[0] / rest(values, 2)[0]

    @numba.njit
    def both(values):
        return quotient(values), rest(values * 2, 1)

    ratio, doubled = both(np.array([3.0, 1.0, 0.0]))
    assert ratio == np.inf and doubled.tolist() == [2, 0]
    assert quotient([0, 1, 2]) == 0.5
