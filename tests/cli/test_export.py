import csv
import io

import pytest

import qsmc
from qsmc.cli.main import exit_code


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("export") / "out.h5"
    study = {"model": "contact", "methods": ["exact"], "parameters": {"size": 9, "lam": [1, 2]}}
    qsmc.run(study, output=path)
    return path


def test_a_selection_goes_to_standard_output(stored, capsys):
    assert exit_code(["export", str(stored), "lam=2"]) == 0
    rows = csv.DictReader(io.StringIO(capsys.readouterr().out))
    observables = qsmc.load(stored).one(lam=2).observables
    assert {row["observable"]: float(row["value"]) for row in rows} == {
        name: estimate.value for name, estimate in observables.items()
    }


def test_a_refused_table_leaves_the_older_one(stored, tmp_path):
    output = tmp_path / "a.csv"
    assert exit_code(["export", str(stored), "--table", "histograms", "-o", str(output)]) == 0
    assert exit_code(["export", str(stored), "--table", "series", "-o", str(output)]) == 2
    assert len(output.read_text().splitlines()) == 1 + 2 * 9


def test_a_result_file_is_never_replaced(stored, capsys):
    before = stored.read_bytes()
    assert exit_code(["export", str(stored), "-o", str(stored)]) == 2
    assert "is an HDF5 file" in capsys.readouterr().err
    assert stored.read_bytes() == before
