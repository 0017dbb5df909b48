import gc
import weakref

import numba
import numpy as np
import pytest

import qsmc
from qsmc import compiling
from qsmc.engines.direct import codegen, lanes, vectorised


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


def test_machine_code_is_freed_once_it_is_neither_recent_nor_in_use(monkeypatch):
    def compiled(*given):
        engines.append(weakref.ref((code := real(*given)).owners[1]))
        return code

    def code_of(terms):
        reactions = [{"jump": {"A": -1}, "rate": " + ".join(["A * A * 0.77"] * terms)}]
        model = qsmc.define(species={"A": 1}, reactions=reactions)
        return vectorised.machine_code(model, model.definition, lanes.RETRIALS)

    engines, real = [], codegen.compiled
    monkeypatch.setattr(codegen, "compiled", compiled)
    in_use = code_of(2)
    for terms in range(3, 4 + codegen.KEPT):
        code_of(terms)
    gc.collect()
    assert [each() is None for each in engines] == [False, True] + [False] * codegen.KEPT
    del in_use
    assert engines[0]() is None
