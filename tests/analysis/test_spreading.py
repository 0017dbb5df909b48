"""The critical point and its exponents from clusters that grow from a seed."""

import json
from dataclasses import replace

import numpy as np
import pytest

import qsmc
from qsmc.cli.main import exit_code
from qsmc.findings import Finding, Remedy

TRUTH = {"critical_rate": 3.29785, "delta": 0.159464, "theta": 0.313686, "z": 1.580745}
RATES = (3.1, 3.2, 3.3, 3.4, 3.5)


def seeds(lam, side=1024, events=3e7, t_max=400, **parameters):
    model = qsmc.model("contact_lattice", side=side, lam=lam, start="seed", **parameters)
    return qsmc.simulate(model, method="surviving", log_times=(1, t_max), events=events, seed=1)


def kinds(found):
    return {finding.kind for finding in found.findings}


@pytest.fixture(scope="module")
def ring():
    return [seeds(lam) for lam in RATES]


def test_the_ring_is_directed_percolation(ring):
    found = qsmc.spreading(ring[::-1])
    assert [run.curves for run in found.runs] == ["down", "down", "straight", "up", "up"]
    assert found.bracket == (3.2, 3.4) and not found.warnings
    mean_field = {"critical_rate": 3, "delta": 1, "theta": 0, "z": 2}
    for name, truth in TRUTH.items():
        estimate = found.estimates[name]
        assert abs(estimate.value - truth) < 4 * estimate.error < abs(truth - mean_field[name])


def test_a_local_slope_is_taken_over_a_factor_of_four():
    model = qsmc.model("contact_lattice", side=200, lam=3.3, start="seed")
    run = qsmc.simulate(model, method="surviving", times=[1, 2, 4, 8, 16], events=1e6, seed=1)
    local = qsmc.spreading(run).runs[0].local
    survival, population, square = (
        np.log(run.series[name].value[2:] / run.series[name].value[:-2]) / np.log(4)
        for name in ("survival", "mean_over_all", "mean_square_distance")
    )
    assert local["delta"].times.tolist() == [4, 8, 16]
    for name, slopes in {"delta": -survival, "theta": population, "z": 2 / square}.items():
        assert local[name].value == pytest.approx(slopes)


def test_a_known_critical_rate_gives_smaller_errors(ring):
    alone, known = qsmc.spreading(ring[2]), qsmc.spreading(ring, critical=3.29785)
    assert kinds(alone) == {"no bracket"} and not known.warnings
    assert "critical_rate" not in known.estimates
    theta = known.estimates["theta"]
    assert abs(theta.value - TRUTH["theta"]) < 4 * theta.error
    assert theta.error < alone.estimates["theta"].error


def test_rates_on_one_side_give_no_exponents(ring):
    for runs, advice in (ring[:2], "more active"), (ring[3:], "less active"):
        found = qsmc.spreading(runs)
        assert not found.estimates and found.bracket is None
        assert found.findings[0].remedies[0].value == advice and advice in found.warnings[0]
        assert found.plot().axes


def test_a_wrong_critical_rate_is_objected_to(ring):
    assert "not critical" in kinds(qsmc.spreading(ring, critical=3.4))


@pytest.mark.parametrize("lam", [1.5, 8])
def test_a_rate_far_from_critical_gives_no_exponents_without_a_warning(lam):
    found = qsmc.spreading(seeds(lam, side=4096, events=1e7, t_max=100))
    assert "no bracket" in kinds(found)
    assert not found.estimates or "not critical" in kinds(found)


def test_rates_deep_in_the_active_phase_are_not_taken_for_critical():
    found = qsmc.spreading([seeds(lam, 2048, 1e7, 300) for lam in (3.6, 3.9, 4.3, 6)])
    assert {run.curves for run in found.runs} == {"up"} and not found.estimates


def test_a_report_prints_its_warnings(ring):
    found = qsmc.spreading(ring[2])
    assert found.warnings[0] in repr(found) and "no bracket" in found._repr_html_()


def test_a_run_is_known_to_be_unfinished_by_its_remedy(ring):
    for action, is_unfinished in ("wait", True), ("events", False):
        run = replace(ring[2], findings=[Finding("early", "", remedies=(Remedy(action, ""),))])
        assert ("unfinished" in kinds(qsmc.spreading(run))) == is_unfinished


def test_times_past_the_boundary_are_left_out():
    found = qsmc.spreading(seeds(3.3, side=64, events=3e6))
    assert "cluster at the boundary" in kinds(found)
    assert found.runs[0].local["theta"].times[-1] < 50


def test_runs_without_distances_give_the_other_exponents(ring):
    def bare(run):
        tallies = [{k: x for k, x in each.items() if k != "spread"} for each in run.tallies]
        return replace(run, tallies=tallies)

    found = qsmc.spreading(map(bare, ring))
    assert "no z" in kinds(found) and set(found.estimates) == set(TRUTH) - {"z"}


def test_site_tables_are_averaged_with_their_scatter():
    random = np.random.default_rng(1)
    runs = [seeds(np.full(200, lam) + random.random(200), 200, 1e6, 16) for lam in (2, 3, 4, 5)]
    (together,) = qsmc.spreading(runs).runs
    own = [qsmc.spreading(run).runs[0].local["theta"].error[-1] for run in runs]
    assert together.result.details["realisations"] == 4
    assert together.local["theta"].error[-1] > 5 * max(own)


def test_what_is_not_one_sweep_from_a_seed_is_refused(ring):
    full = qsmc.simulate(
        qsmc.model("contact_lattice", side=9, lam=3), method="surviving", events=1e5
    )
    for given, options, message in [
        (full, {}, "start=seed"),
        ([*ring, seeds(1.6, side=50, events=1e5, dim=2)], {}, "dim varies as well as lam"),
        (ring, {"rate": "beta"}, "unknown numeric parameter"),
        (ring, {"critical": 4}, "outside the rates"),
        (ring, {"critical": np.nan}, "finite"),
    ]:
        with pytest.raises(qsmc.InputError, match=message):
            qsmc.spreading(given, **options)


def test_the_commands(tmp_path, capsys):
    path = str(tmp_path / "seeds.h5")
    model = ["contact_lattice", "side=1024", "start=seed", "lam=3,3.3,3.6"]
    options = ["--method", "surviving", "--log-times", "1,300,5", "--events", "1e7", "--seed", "1"]
    assert exit_code(["simulate", *model, *options, "-o", path]) == 0
    capsys.readouterr()
    assert exit_code(["spreading", path, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["bracket"] == [3, 3.6]
    assert set(found["runs"][0]["local"]) == {"delta", "theta", "z"}
    assert (tmp_path / "seeds-spreading.png").read_bytes().startswith(b"\x89PNG")
    assert exit_code(["spreading", path, "lam=3.6"]) == 0
    assert " up " in capsys.readouterr().out
    assert exit_code(["plot", path, "--kind", "survival", "-y", "mean_square_distance"]) == 0
