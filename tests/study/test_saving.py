"""A saved result is a result file like any other."""

import dataclasses
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import qsmc
from qsmc.cli.main import exit_code
from qsmc.display import json_rows

CONTACT = qsmc.model("contact", size=30, lam=1.2)
STUDY = {"model": "contact", "parameters": {"size": 30, "lam": 1.2}, "seed": 1, "events": 4e5}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def simulated(seed=1, **options):
    return qsmc.simulate(CONTACT, events=4e5, seed=seed, **options)


def test_every_method_comes_back_whole():
    runs = [simulated(method=method) for method in ("reinsertion", "surviving", "splitting")]
    exact = [qsmc.solve(CONTACT), qsmc.solve(CONTACT, method="pseudo")]
    results = qsmc.Results([*runs, simulated(seed=2), simulated(target_error=0.5), *exact])
    results.save("new/all.h5")
    loaded = qsmc.load("new/all.h5")
    assert json_rows(loaded) == json_rows(results)
    for before, after in zip(results, loaded, strict=True):
        np.testing.assert_array_equal(before.histogram.error, after.histogram.error)
    assert qsmc.compare(loaded[0]).p_value == qsmc.compare(runs[0]).p_value
    for command in ("show", "status", "plot", "export"):
        assert exit_code([command, "new/all.h5"]) == 0


def test_saved_runs_pool_as_runs_to_a_file_do():
    for seed in (1, 2):
        simulated(seed).save(f"saved{seed}.h5")
        simulated(seed, output=f"run{seed}.h5")
    for name in ("saved", "run"):
        assert exit_code(["merge", f"{name}.h5", f"{name}1.h5", f"{name}2.h5"]) == 0
    assert dict(qsmc.load("saved.h5")[0].observables) == dict(qsmc.load("run.h5")[0].observables)


def test_a_run_file_knows_its_saved_points_but_cannot_extend_them():
    study = STUDY | {"methods": ["exact", "reinsertion"]}
    (first := qsmc.run(study)).save("a.h5")
    before = Path("a.h5").read_bytes()
    assert json_rows(qsmc.run(study, output="a.h5")) == json_rows(first)
    with pytest.raises(qsmc.InputError, match="saved from memory"):
        qsmc.run(study | {"events": 8e5}, output="a.h5")
    assert Path("a.h5").read_bytes() == before


def test_a_loaded_selection_goes_on():
    qsmc.run(STUDY | {"parameters": {"size": 30, "lam": [1.1, 1.2]}}, output="sweep.h5")
    qsmc.load("sweep.h5", lam=1.2).save("part.h5")
    qsmc.run(STUDY, output="whole.h5")
    part, whole = (qsmc.run(STUDY | {"events": 8e5}, output=x)[0] for x in ("part.h5", "whole.h5"))
    assert part.events >= 8e5 and dict(part.observables) == dict(whole.observables)


@pytest.mark.parametrize("name", ["result.h5", "checkpoint.h5"])
def test_a_file_of_the_first_format_is_saved_over_itself(name):
    shutil.copy(Path(__file__).parents[1] / "store/format1" / name, "old.h5")
    before = json_rows(results := qsmc.load("old.h5"))
    results.save("old.h5", overwrite=True)
    assert json_rows(qsmc.load("old.h5")) == before


def test_a_pickled_result_is_saved():
    result = pickle.loads(pickle.dumps(simulated(output="a.h5")))
    result.save("b.h5")
    assert json_rows(qsmc.load("b.h5")) == json_rows(qsmc.load("a.h5"))


def test_a_loaded_result_turns_into_a_dictionary():
    assert dataclasses.asdict(simulated(output="a.h5"))["seed"] == 1


def test_an_average_is_saved_as_its_networks():
    networks = [(1, 2), (2, 3), (3, 4)], [(1, 2), (1, 3), (1, 4)]
    solved = [qsmc.solve(qsmc.model("sis_network", edges=each, lam=1)) for each in networks]
    (mean := qsmc.Results(solved).average()).save("a.h5")
    assert json_rows(qsmc.load("a.h5")) == json_rows(solved)
    assert json_rows(qsmc.load("a.h5").average()) == json_rows(mean)


def test_nothing_is_replaced_unasked():
    result = qsmc.solve(CONTACT)
    result.save("a.h5")
    Path("notes.h5").write_text("my notes")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for save, cause in [
        (lambda: result.save("a.h5"), "overwrite=True"),
        (lambda: result.save("notes.h5", overwrite=True), "not a qsmc result"),
        (lambda: result.save("."), "folder"),
        (lambda: result.save("a.csv"), "to_pandas"),
        (lambda: result.save(None), "path"),
        (lambda: qsmc.Results([]).save("a.h5", overwrite=True), "no results"),
        (lambda: qsmc.Result(CONTACT, "exact", {}, {}).save("b.h5"), "only a result of"),
    ]:
        with pytest.raises(qsmc.InputError, match=cause):
            save()
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
