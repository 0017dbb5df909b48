import numpy as np
import pytest

import qsmc
from qsmc.results.collection import some
from qsmc.results.result import Result


@pytest.fixture(scope="module")
def results():
    models = [qsmc.model("contact", size=n, lam=lam) for n in (10, 20) for lam in (0.1 + 0.2, 2)]
    models.append(qsmc.model("voter", size=10))
    return qsmc.Results(Result(m, how, {}, {}) for m in models for how in ("exact", "surviving"))


@pytest.mark.parametrize(
    ("wanted", "rows"),
    [
        ({"lam": 0.3, "size": 10}, [0, 1]),
        ({"lambda": 2, "method": "exact"}, [2, 6]),
        ({"size": np.array([20.0, 30]), "lam": [2], "method": None}, [6, 7]),
        ({"model": "voter"}, [8, 9]),
        ({"bias": 0.5}, [8, 9]),
        ({"lam": 0.3000001}, []),
        ({"method": "reinsertion"}, []),
    ],
)
def test_select(results, wanted, rows):
    assert list(results.select(**wanted)) == [results[row] for row in rows]


def test_a_slice_can_be_selected_from(results):
    assert results[:2].one(method="surviving") is results[1]


@pytest.mark.parametrize(
    ("wanted", "message"),
    [
        ({"sise": 10}, "did you mean 'size'"),
        ({"method": "exakt"}, "did you mean 'exact'"),
        ({"size": 30}, "no result has size=30; the selection has size=10,20"),
        ({"model": "voter", "lam": 2}, "no result has lam=2; the selection has no lam"),
        ({"lam": 2}, "4 results match, not one; choose among method=exact,surviving; size=10,20"),
    ],
)
def test_one_says_what_to_ask_for_instead(results, wanted, message):
    with pytest.raises(qsmc.InputError, match=message):
        results.one(**wanted)


@pytest.mark.parametrize("wrong", [[], "out.h5", 3])
def test_what_is_not_results_is_refused(wrong):
    with pytest.raises(qsmc.InputError, match="results"):
        some(wrong)
