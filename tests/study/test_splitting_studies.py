"""Splitting goes through files, shards, pools, exports and plots like any other method."""

import csv
import shutil
from pathlib import Path

import pytest

import qsmc

STUDY = {
    "model": "contact",
    "methods": ["splitting"],
    "events": 2e6,
    "replicas": 4,
    "seed": 7,
    "parameters": {"size": 50, "lam": [1.0, 2.5]},
}


@pytest.fixture
def whole(bits):
    return bits(qsmc.run(STUDY))


def test_a_stopped_run_resumes_to_the_same_bits(interrupted, bits, whole):
    interrupted(STUDY, after=2_600_000, output="out.h5")
    assert bits(qsmc.run(STUDY, output="out.h5")) == whole


def test_shards_and_pools(cli, run_file, bits, whole):
    for shard in ("0/3", "1/3", "2/3"):
        assert cli("run", run_file(STUDY), "-o", "a.h5", "--shard", shard).code == 0
    assert cli("merge", "a.h5").code == 0 and bits(qsmc.load("a.h5")) == whole
    qsmc.run(STUDY | {"seed": 8}, output="b.h5")
    assert cli("merge", "c.h5", "a.h5", "b.h5").code == 0 and cli("compare", "c.h5").code == 0
    assert qsmc.load("c.h5").one(lam=2.5).details["replicas"] == 8

    assert cli("export", "c.h5", "-o", "c.csv").code == 0
    rows = csv.reader(Path("c.csv").read_text(encoding="utf-8").splitlines())
    assert any("splitting" in row and "log10_lifetime" in row for row in rows)
    assert cli("plot", "c.h5", "-y", "lifetime", "-o", "c.png").code == 0


def test_a_stored_checkpoint_goes_on_from_within_its_trees():
    folder = Path(__file__).parents[1] / "store/format2"
    halfway = qsmc.load(path := shutil.copy(folder / "splitting.h5", "."))
    assert all("unfinished tree: 4 of 4" in " ".join(each.warnings) for each in halfway)
    visits = [each.tallies[0]["visits"] for each in halfway]
    for before, result in zip(
        visits, qsmc.run(folder / "splitting.toml", output=path), strict=True
    ):
        assert qsmc.compare(result).agrees and (result.tallies[0]["visits"] >= before).all()
