import pytest

import qsmc


@pytest.fixture
def load(tmp_path):
    from tests.formats.sbml.documents import document  # which skips without libSBML

    def load(text=None, encoding="utf-8", values=(), **lists):
        (tmp_path / "model.xml").write_bytes((text or document(**lists)).encode(encoding))
        return qsmc.model(tmp_path / "model.xml", **dict(values))

    return load
