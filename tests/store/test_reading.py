import json
import pickle
import shutil
from dataclasses import asdict
from pathlib import Path

import h5py
import numpy as np
import pytest

import qsmc
from qsmc.store.snapshot import Snapshot

FIXTURES = Path(__file__).parent / "format1"
AWKWARD = qsmc.define(
    name="=β/model",
    species={"error": 5, "probability": 5},
    reactions=[
        {"equation": "error -> error + probability", "rate": "error * 8 / (1 + probability)"},
        {"equation": "probability -> error", "k": 0.3},
        {"equation": "error -> 0", "k": 1},
        {"equation": "probability -> 0", "k": 1},
    ],
)
STUDY = {
    "methods": ["exact", "reinsertion", "surviving"],
    "events": 1e5,
    "replicas": 4,
    "seed": 1,
    "sweep": [
        {"model": "contact", "parameters": {"size": 20, "lam": [1, 2]}},
        {"model": "voter", "parameters": {"size": 10}, "times": list(range(5000))},
        {"model": "contact", "parameters": {"size": 10_000, "lam": 2}, "methods": "exact"},
        {"model": AWKWARD},
        {
            "model": "sis_network",
            "occupancy": True,
            "parameters": {"edges": str(FIXTURES / "kite.txt"), "lam": [1, 2]},
        },
    ],
}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("stored") / "out.h5"
    qsmc.run(STUDY, output=path)
    return path


def plain(result):
    """All of a result but its timing."""
    fields = ("observables", "histograms", "series", "exits")
    return {
        **{f: [(k, asdict(v)) for k, v in getattr(result, f).items()] for f in fields},
        **{f: getattr(result, f) for f in ("method", "events", "seed")},
        "model": (result.model.name, result.model.fingerprint, dict(result.parameters)),
        "warnings": list(result.warnings),
        "details": dict(result.details),
        "tallies": list(result.tallies),
    }


def test_a_file_gives_back_all_that_was_in_memory(stored):
    for loaded, fresh in zip(qsmc.load(stored), qsmc.run(STUDY), strict=True):
        np.testing.assert_equal(plain(loaded), plain(fresh))


def test_a_loaded_result_pickles_without_its_file(stored):
    result = qsmc.load(stored)[1]
    np.testing.assert_equal(plain(pickle.loads(pickle.dumps(result))), plain(result))


def test_loading_selects_and_reads_only_what_is_used(stored, monkeypatch):
    reads, read = [], Snapshot.read
    monkeypatch.setattr(Snapshot, "read", lambda *a: reads.append(a) or read(*a))
    (result,) = qsmc.load(stored, model="contact", size=20, lam=2, method="surviving")
    assert result.events >= 9e4 and not reads
    assert result.observables["mean"] is result.observables["mean"] and len(reads) == 1
    with pytest.raises(qsmc.InputError, match="no result has lam=3"):
        qsmc.load(stored, lam=3)


def test_results_outlive_their_file(stored, tmp_path):
    path = shutil.copy(stored, tmp_path)
    results = qsmc.load(path)
    qsmc.simulate(qsmc.model("voter", size=4), events=1e3, output=path, overwrite=True)
    np.testing.assert_equal(plain(results[1]), plain(qsmc.load(stored)[1]))


def test_h5py_alone_reads_a_file_that_is_also_loaded(stored):
    result = qsmc.load(stored)[1]
    with h5py.File(stored) as file:
        index = json.loads(file["index"][()].tobytes())
        point = file["points"][index["points"][1]["key"]]
        probability = point["histograms/population/probability"]
        assert list(probability.dims[0].keys()) == ["n"]
        assert np.array_equal(probability.dims[0]["n"], result.histogram.values)
        assert point["observables"][0]["value"] == result.observables["mean"].value
        assert len(file["models"]) == 4  # a sweep's points share their model and its graph


@pytest.mark.parametrize(("name", "version"), [("format", 2), ("file_format", 4)])
def test_a_newer_format_is_refused(name, version, stored, tmp_path):
    path = shutil.copy(stored, tmp_path)
    with h5py.File(path, "r+") as file:
        file.attrs[name] = version
    for attempt in (lambda: qsmc.load(path), lambda: qsmc.run(STUDY, output=path)):
        with pytest.raises(qsmc.InputError, match=rf"newer file format {version}.*upgrade"):
            attempt()


def test_axes_come_back_in_their_order_not_in_that_of_their_names(tmp_path):
    reactions = [{"equation": each, "k": 1} for each in ("z -> a", "a -> 0")]
    model = qsmc.define(species={"z": 3, "a": 1}, reactions=reactions)
    result = qsmc.simulate(model, events=1e3, replicas=2, seed=1, output=tmp_path / "out.h5")
    assert list(result.histograms["joint"].axes) == ["z", "a"]


def test_other_files_are_refused_by_what_they_are(stored, tmp_path):
    (tmp_path / "text.h5").write_text("model = 'contact'")
    (tmp_path / "empty.h5").touch()
    (tmp_path / "letter.h5").write_text("x")
    (tmp_path / "zeros.bin").write_bytes(bytes(1000))
    (tmp_path / "cut.h5").write_bytes(stored.read_bytes()[:-100])
    h5py.File(tmp_path / "other.h5", "w").close()
    causes = {
        "text.h5": "not an HDF5 file",
        "letter.h5": "not an HDF5 file",
        "zeros.bin": "not an HDF5 file",
        "empty.h5": "truncated",
        "cut.h5": "truncated",
        "other.h5": "some other HDF5 file",
        "absent.h5": "no such file",
        ".": "Is a directory",
    }
    for name, cause in causes.items():
        with pytest.raises(qsmc.InputError, match=cause):
            qsmc.load(tmp_path / name)
