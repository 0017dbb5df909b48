"""Files that were once misread or refused, with the values of an independent solver."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import qsmc
from qsmc.catalogue.sources import rebuild
from qsmc.cli.main import exit_code

pytest.importorskip("libsbml")
CASES = Path(__file__).parent / "cases"


def value(result, name="mean"):
    return result.observables[name].value


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("net_split", {}),
        ("net_in_rule", {"two_way": "R1"}),
        ("with_diagram_style", {}),
        ("fractional_start", {"round_starts": True}),
        ("fractional_start", {"start.A": 3}),
    ],
)
def test_the_logistic_model(name, values):
    result = qsmc.solve(qsmc.model(CASES / f"{name}.xml", **values))
    assert value(result) == pytest.approx(8.1729, abs=5e-5)
    assert value(result, "lifetime") == pytest.approx(23.82, abs=5e-3)


def test_sis_marked_reversible():
    result = qsmc.solve(qsmc.model(CASES / "sis_reversible_flag.xml"))
    assert value(result) == pytest.approx(5.9547, abs=5e-5)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("net_in_rule", "net rate .* two_way=R1.* one_way=R1"),
        ("net_by_negative_factor", "net rate .* two_way=r0"),
        ("fractional_start", r"not 0\.5; set start\.A=1 .* round_starts=true"),
        ("no_stoichiometry", "reaction R1: the stoichiometry of A is missing"),
    ],
)
def test_a_refusal_names_its_remedy(name, message):
    with pytest.raises(qsmc.InputError, match=message):
        qsmc.model(CASES / f"{name}.xml")


def test_a_split_law_has_the_binomial_variance():
    model = qsmc.model(CASES / "net_by_negative_factor.xml", two_way="r0")
    counts = qsmc.trajectories(model, [10], trials=2000, seed=1)[:, 0, 0]
    squares = (counts - 10.0) ** 2
    assert abs(squares.mean() - 5) < 4 * squares.std() / np.sqrt(len(squares))
    unsplit = qsmc.model(model, two_way="none", one_way="r0")
    assert qsmc.trajectories(unsplit, [10], trials=100, seed=1)[:, 0, 0].var() == 0


def test_a_choice_survives_the_run_file_storage_and_new_values(tmp_path):
    shutil.copy(CASES / "net_in_rule.xml", tmp_path)
    study = tmp_path / "study.toml"
    study.write_text(
        'model = "net_in_rule.xml"\nmethods = "exact"\n'
        '[parameters]\ntwo_way = "R1"\nround_starts = true\nb = 3\n[start]\nA = 2.5\n'
    )
    qsmc.run(study, output=tmp_path / "out.h5")
    (tmp_path / "net_in_rule.xml").unlink()
    stored = qsmc.load(tmp_path / "out.h5")[0].model
    assert (stored.parameters["two_way"], stored.start.tolist()) == ("R1", [3])
    assert value(qsmc.solve(qsmc.model(stored, b=2))) == pytest.approx(8.1729, abs=5e-5)
    with pytest.raises(qsmc.InputError, match="net rate"):
        qsmc.model(stored, two_way="none")


def test_commas_on_the_command_line_list_reactions(capsys):
    assert exit_code(["solve", str(CASES / "net_in_rule.xml"), "one_way=R1,R2", "--json"]) == 0
    (result,) = json.loads(capsys.readouterr().out)
    assert result["observables"]["lifetime"]["value"] == pytest.approx(2808, abs=0.5)


def test_a_model_stored_by_release_0_1_0_opens_unjudged():
    model = qsmc.model(CASES / "net_in_rule.xml", one_way="R1")
    record = model.record()
    old = {key: entry for key, entry in record.definition.items() if key != "sbml"}
    stored = rebuild(type(record)({**old, "population": "A"}), {"b": 2, "d": 1, "K": 10})
    assert stored.fingerprint[:16] == model.fingerprint[:16] == "bc6478f7eb7c1fbb"
