import pytest

from qsmc.engines import reactions


@pytest.fixture(params=["vectorised", "sparse"])
def kernel(request, monkeypatch):
    """Each kernel of the direct engine in turn, whatever the model, and never a table."""
    lanes = {"vectorised": 16, "sparse": 1}[request.param]
    monkeypatch.setattr(reactions, "lanes_for", lambda model: lanes)
    monkeypatch.setattr(reactions, "_suits_a_table", lambda *_: False)
    return request.param
