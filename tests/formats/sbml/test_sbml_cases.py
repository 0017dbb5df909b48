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


NANOMOLAR = (CASES / "nanomolar.xml").read_text()


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {' substanceUnits="substance"': ""},
        {'scale="-9" multiplier="1"': 'scale="-6" multiplier="0.001"'},
        {'"substance"': '"nmol"', '<species id="A"': '<species id="A" substanceUnits="nmol"'},
        {"<unit ": '<s:unit xmlns:s="http://www.sbml.org/sbml/level3/version2/core" '},
        {'scale="-9"': 'scale="-12"', 'size="1e-15"': 'size="1e-12"'},
    ],
)
def test_declared_moles_become_molecules(tmp_path, changes):
    text = NANOMOLAR
    for old, new in changes.items():
        text = text.replace(old, new)
    (tmp_path / "model.xml").write_text(text)
    assert "converted its amounts to molecules" in qsmc.model(tmp_path / "model.xml").summary
    qsmc.solve(qsmc.model(tmp_path / "model.xml")).save(tmp_path / "out.h5")
    result = qsmc.load(tmp_path / "out.h5").one()
    assert (result.model.start.tolist(), result.parameters["units"]) == ([5], "convert")
    # The file's constants have five digits.
    assert (value(result), value(result, "lifetime")) == pytest.approx((8.172939, 23.823462), 1e-4)
    moved = qsmc.solve(qsmc.model(result.model, start={"A": 9}))
    assert value(moved, "lifetime") == pytest.approx(value(result, "lifetime"))


def test_moles_that_may_be_counts_are_a_question(tmp_path):
    counts = NANOMOLAR.replace("1e-15", "1").replace("8.3027", "5").replace("16.6054", "10")
    (path := tmp_path / "model.xml").write_text(counts)
    with pytest.raises(qsmc.InputError, match=r"in 1e-09 mole; set units=ignore.*units=convert"):
        qsmc.model(path)
    ignoring = qsmc.model(path, units="ignore")
    assert value(qsmc.solve(ignoring)) == pytest.approx(8.172939)
    path.write_text(counts.replace('"mole"', '"item"').replace('"-9"', '"0"'))
    assert qsmc.model(path).fingerprint == ignoring.fingerprint
    path.write_text(counts.replace('"mole"', '"gram"'))
    with pytest.raises(qsmc.InputError, match=r"gram.*cannot convert"):
        qsmc.model(path, units="convert")


@pytest.mark.parametrize(
    ("suffix", "text", "language"),
    [
        (".ant", "model sis\n  J0: S + I -> 2 I; b*S*I\nend\n", "Antimony"),
        (".psc", "# birth\nR1:\n    A > {2} A\n    k*A\nk = 2\n", "PySCeS"),
        (".bngl", "begin model\nbegin parameters\n k 2\nend parameters\n", "BioNetGen"),
    ],
)
def test_other_languages_are_told_to_export_sbml(tmp_path, suffix, text, language):
    for path in (tmp_path / f"model{suffix}", tmp_path / "model.txt"):
        path.write_text(text)
        with pytest.raises(qsmc.InputError, match=f"{language}; export it as SBML"):
            qsmc.model(path)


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
