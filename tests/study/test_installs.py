"""Compiling where clusters make it hard: old CPUs, read-only installs and one shared cache."""

import os
import shutil
from pathlib import Path

import pytest

import exact
import qsmc

pytestmark = pytest.mark.cluster
SIX_SPECIES = Path(__file__).parents[2] / "runs/models/six_species.toml"


def finish(process):
    _, err = process.communicate()
    assert process.returncode == 0, err


@pytest.mark.parametrize(
    "point",
    [
        {"model": "competing", "parameters": {"size": 20, "q": 0.1}},
        {"model": "contact_lattice", "parameters": {"side": 30, "lam": 3.3}},
        {"model": str(SIX_SPECIES), "parameters": {}, "events": 2e6, "t_max": 1},
    ],
    ids=["tabulated", "graphs", "direct"],
)
def test_a_cpu_without_avx_gives_the_same_tallies(point, study, run_file, spawn, bits, tmp_path):
    oldest = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    finish(spawn("run", run_file(study(**point)), env=os.environ | oldest))
    assert bits(qsmc.load("study.h5")) == bits(qsmc.run(study(**point)))


def test_many_processes_fill_one_cache_at_once(study, run_file, spawn, bits, tmp_path):
    tables = study(methods="reinsertion")
    command = "run", run_file(tables), "-o"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for process in [spawn(*command, f"{number}.h5", env=environment) for number in range(6)]:
        finish(process)
    written = {path: path.stat().st_mtime_ns for path in Path("cache").rglob("*.nbc")}
    finish(spawn(*command, "6.h5", env=environment))
    assert written
    assert written == {path: path.stat().st_mtime_ns for path in Path("cache").rglob("*.nbc")}
    expected = bits(qsmc.run(tables))
    assert all(bits(qsmc.load(f"{number}.h5")) == expected for number in range(7))


def test_an_install_with_nowhere_to_cache(study, run_file, spawn, tmp_path):
    """A file stands in the place of each cache folder, since permissions do not stop root."""
    site = tmp_path / "site"
    for package in (qsmc, exact):
        source = Path(package.__file__).parent
        shutil.copytree(source, site / source.name, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [path for path in site.rglob("*") if path.is_dir()]:
        (folder / "__pycache__").touch()
    (home := tmp_path / "home").touch()
    environment = {"PATH": os.environ["PATH"], "PYTHONPATH": str(site), "HOME": str(home)}
    tables = study(methods=["exact", "reinsertion"])
    finish(spawn("run", run_file(tables), env=environment))
    assert len(qsmc.load("study.h5")) == 4
