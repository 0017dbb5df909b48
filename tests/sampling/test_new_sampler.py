"""A folder and a name in `METHODS` are all that a further sampler needs."""

import sys

import pytest
from matplotlib.text import Text

import qsmc
from qsmc.sampling import samplers, settings

OPTIONS = """
from dataclasses import dataclass
from qsmc.sampling.samplers.reinsertion import options
from qsmc.sampling.settings import option

@dataclass(frozen=True)
class Options(options.Options):
    flavour: str = option("name", "anything.", "plain")
"""
METHOD = """
from dataclasses import replace
from qsmc.sampling.samplers.reinsertion.method import METHOD as BASE
from qsmc.sampling.samplers.third.options import Options

def prepare(model, options, *_):
    return BASE.plan(method=options.method, scheme=options.scheme, occupancy=False)

METHOD = replace(BASE, options=Options, stream=3, prepare=prepare)
"""


@pytest.fixture
def third(tmp_path, monkeypatch):
    (tmp_path / "third").mkdir()
    (tmp_path / "third/options.py").write_text(OPTIONS)
    (tmp_path / "third/method.py").write_text(METHOD)
    monkeypatch.setattr(samplers, "__path__", [*samplers.__path__, str(tmp_path)])
    monkeypatch.setattr(settings, "METHODS", (*settings.METHODS, "third"))
    yield
    for name in [name for name in sys.modules if ".samplers.third" in name]:
        del sys.modules[name]


def test_it_is_run_stored_compared_and_plotted(third, tmp_path):
    model = qsmc.model("contact", size=20, lam=1.2)
    qsmc.simulate(model, method="third", flavour="x", events=1e6, seed=1, output=tmp_path / "a.h5")
    (run,) = results = qsmc.load(tmp_path / "a.h5", method="third")
    assert qsmc.compare(run).agrees and "third" in repr(run)
    assert "third" in [text.get_text() for text in qsmc.plot(results).findobj(Text)]
    with pytest.raises(qsmc.InputError, match="flavour belongs to the method third"):
        qsmc.simulate(model, flavour="x")
