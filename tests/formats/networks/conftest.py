import re

import pytest

import qsmc


@pytest.fixture
def read(tmp_path):
    """The model of a file with this content."""

    def build(content, **options):
        path = tmp_path / f"network{len(list(tmp_path.iterdir()))}.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return qsmc.model("sis_network", edges=path, lam=1, **options)

    return build


@pytest.fixture
def check(read):
    """Check a file against its graph, written as `a-b, b-c, d` with `d` isolated.

    With `advice`, the file must be refused first, in one line that offers those parameters.
    """

    def run(content, expected, advice=""):
        options = {}
        for step in filter(None, advice.split(", then ")):
            with pytest.raises(qsmc.InputError) as refusal:
                read(content, **options)
            assert "\n" not in str(refusal.value)
            for key, value in (word.split("=") for word in step.split()):
                assert re.search(f"{key}=({value}|NAME|LINE|A,B|C)", str(refusal.value)), (
                    refusal.value
                )
                options[key] = value
        model = read(content, **options)
        names = list(map(str, model.nodes))
        parts = [part.split("-") for part in expected.split(", ")]
        edges = {frozenset(names[end] for end in edge) for edge in model.graph.edges.tolist()}
        assert edges == {frozenset(part) for part in parts if len(part) == 2}
        assert sorted(names) == sorted({name for part in parts for name in part})
        return model

    return run
