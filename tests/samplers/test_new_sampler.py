"""A module and an entry in `OPTIONS` are all that a variant of a sampler needs."""

import sys
from dataclasses import dataclass
from types import SimpleNamespace

import pytest
from matplotlib.text import Text

import qsmc
from qsmc.diagnostics import checks
from qsmc.samplers.options import OPTIONS, ReinsertionOptions, option
from qsmc.samplers.reinsertion import Reinsertion


@dataclass(frozen=True)
class Options(ReinsertionOptions):
    flavour: str = option("name", "anything.", "plain")


class Third(Reinsertion):
    stream = 4


def test_it_is_run_stored_compared_and_plotted(tmp_path, monkeypatch):
    monkeypatch.setitem(OPTIONS, "third", Options)
    monkeypatch.setitem(sys.modules, "qsmc.samplers.third", SimpleNamespace(SAMPLER=Third))
    monkeypatch.setitem(checks._METHODS, "third", checks._METHODS["reinsertion"])
    model = qsmc.model("contact", size=20, lam=1.2)
    qsmc.simulate(model, method="third", flavour="x", events=1e6, seed=1, output=tmp_path / "a.h5")
    (run,) = results = qsmc.load(tmp_path / "a.h5", method="third")
    assert qsmc.compare(run).agrees and "third" in repr(run)
    assert "third" in [text.get_text() for text in qsmc.plot(results).findobj(Text)]
    with pytest.raises(qsmc.InputError, match="flavour belongs to the method third"):
        qsmc.simulate(model, flavour="x")
