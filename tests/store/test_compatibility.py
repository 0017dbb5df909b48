"""Files of format 1 in today's qsmc, and today's files in programs written for qsmc 0.1.0."""

import json
import runpy
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import qsmc
from qsmc.cli.main import exit_code
from qsmc.store.folders import open_whole
from qsmc.store.gathering import gather_run

PROGRAMS = Path(__file__).parent / "programs"
FORMAT_1 = Path(__file__).parent / "format1"
STUDY = FORMAT_1 / "study.toml"
OUT = Path("out.h5")


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def is_format_2(path):
    file = open_whole(Path(path))
    with h5py.File(path) as plain:
        return file.blocks and (plain.attrs["format"], plain.attrs["file_format"]) == (1, 2)


def replicas(path):
    points = gather_run([open_whole(Path(path))])
    return {point.entry.key: point.replicas() for point in points if point.entry.units}


def test_the_programs_in_the_manual_of_0_1_0_work_unchanged(capsys):
    command = (
        "simulate contact size=50 lam=1,1.2 --method surviving --events 2e6 --seed 1 -o out.h5"
    )
    assert exit_code(command.split()) == 0 and is_format_2(OUT)
    found = runpy.run_path(PROGRAMS / "h5py.txt")
    assert found["mean"]["value"] == qsmc.load(OUT)[1].observables["mean"].value
    OUT.unlink()
    capsys.readouterr()
    runpy.run_path(PROGRAMS / "file-format.txt")
    assert "'lam': 1.2" in capsys.readouterr().out


def test_0_1_0_reads_the_index_and_the_tallies_but_cannot_take_up_a_state():
    """It redoes a shard whose index has other keys, and wants one row of `.rows` to a replica."""
    shutil.copy(FORMAT_1 / "checkpoint.h5", OUT)
    qsmc.run(STUDY, output=OUT)
    with h5py.File(OUT) as new, h5py.File(FORMAT_1 / "result.h5") as old:
        now, then = (json.loads(file["index"][()].tobytes()) for file in (new, old))
        assert list(now) == list(then) and list(now["points"][1]) == list(then["points"][1])
        point = new["points"][now["points"][1]["key"]]
        assert len(point["replicas"]) == len(point["tallies/.rows"]) < len(point["states/.rows"])


@pytest.mark.parametrize(
    ("name", "run_file"), [("checkpoint.h5", "study.toml"), ("engines.h5", "engines.toml")]
)
def test_a_checkpoint_is_taken_up_whole_and_gets_checksums(name, run_file, monkeypatch):
    def stop(*_):
        raise qsmc.Interrupted("stopped by the test")

    shutil.copy(FORMAT_1 / name, OUT)
    monkeypatch.setattr("qsmc.study.api._coordinate", stop)
    with pytest.raises(qsmc.Interrupted):
        qsmc.run(FORMAT_1 / run_file, output=OUT)
    assert is_format_2(OUT)
    np.testing.assert_equal(replicas(OUT), replicas(FORMAT_1 / name))
    assert Path("out.h5.previous").read_bytes() == (FORMAT_1 / name).read_bytes()


def test_a_finished_result_is_left_alone():
    shutil.copy(FORMAT_1 / "result.h5", OUT)
    qsmc.run(STUDY, output=OUT)
    assert OUT.read_bytes() == (FORMAT_1 / "result.h5").read_bytes()


@pytest.mark.parametrize("way", ["shard", "merge first", "local"])
def test_unmerged_shards_are_completed_with_their_work_kept(way):
    shutil.copytree(FORMAT_1 / "sharded.h5.shards", "out.h5.shards")
    old = [replicas(path) for path in Path("out.h5.shards").iterdir()]
    assert 0 < len(qsmc.load(OUT)) < 9
    if way == "merge first":
        assert exit_code(["merge", "out.h5"]) == 3 and is_format_2(OUT)
    qsmc.run(STUDY, output=OUT, shard=None if way == "local" else (2, 3))
    assert exit_code(["merge", "out.h5"]) == 0 and is_format_2(OUT)
    assert list(Path().iterdir()) == [OUT] and len(qsmc.load(OUT)) == 9
    merged = replicas(OUT)
    for key, kept in (item for shard in old for item in shard.items()):
        for replica in kept:
            np.testing.assert_equal(merged[key][replica.unit.replica].tallies, replica.tallies)


def test_a_result_is_pooled_with_a_new_one():
    Path("study.toml").write_text(STUDY.read_text().replace("seed = 1", "seed = 2"))
    shutil.copy(FORMAT_1 / "kite.txt", ".")
    new, old = qsmc.run("study.toml"), qsmc.load(FORMAT_1 / "result.h5")
    assert exit_code(["merge", "out.h5", str(FORMAT_1 / "result.h5"), "study.h5"]) == 0
    assert is_format_2(OUT)
    for first, second, both in zip(old, new, qsmc.load(OUT), strict=True):
        np.testing.assert_equal(list(both.tallies), [*first.tallies, *second.tallies])


def test_a_checkpoint_of_rules_on_a_graph_goes_on():
    folder = FORMAT_1.with_name("format2")
    shutil.copy(folder / "rules.h5", OUT)
    before = replicas(OUT)
    results = qsmc.run(folder / "rules.toml", output=OUT)
    assert len(before) == len(results) == 6
    for run in results:
        mean, truth = run.observables["mean"], qsmc.solve(run.model).observables["mean"].value
        value, error = mean.value, mean.error
        if curve := run.series.get("mean"):  # these trials end before they relax
            value, error = curve.value[-1], curve.error[-1]
            truth = qsmc.evolve(run.model, curve.times)["mean"].value[-1]
        assert abs(value - truth) < 4 * error < 0.2 * truth
    for key, now in replicas(OUT).items():
        assert now[0].unit.events > 2 * before[key][0].unit.events > 0
