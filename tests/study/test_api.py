import os
import signal
import threading
from pathlib import Path

import pytest

import qsmc
from qsmc.resources import ALLOCATIONS, default_workers
from qsmc.study import workers
from qsmc.study.jobs import Job


def contact(**changes):
    return qsmc.model("contact", **{"size": 30, "lam": 1.2, **changes})


@pytest.mark.parametrize("method", ["reinsertion", "surviving"])
def test_only_the_seed_decides_the_bits(method, bits):
    def run(**options):
        return bits([qsmc.simulate(contact(), method=method, events=2e5, **options)])

    assert run(seed=1, workers=1) == run(seed=1, workers=3) == run(seed=1, output="out.h5")
    assert run(seed=1)[0][-1] != run(seed=2)[0][-1]


def test_a_point_does_not_depend_on_its_place_in_a_sweep(study, bits):
    alone = qsmc.simulate(contact(lam=1.5), events=2e5, replicas=4, seed=7)
    assert bits([alone]) == bits(qsmc.run(study()).select(lam=1.5, method="reinsertion"))


def test_cutting_the_work_into_tasks_changes_nothing(bits, monkeypatch):
    def run():
        return bits([qsmc.simulate(contact(size=300, lam=2), events=2e8, replicas=2, seed=1)])

    unbroken, restored, restore = run(), [], workers.replica.restore
    monkeypatch.setattr(workers, "LONGEST_TASK", 0)
    monkeypatch.setattr(workers.replica, "restore", lambda *a: restored.append(1) or restore(*a))
    assert run() == unbroken
    assert restored


def test_a_drawn_seed_is_reported_and_repeats_the_run(bits):
    first, second = (qsmc.simulate(contact(), events=1e5) for _ in range(2))
    assert first.seed != second.seed
    assert bits([qsmc.simulate(contact(), events=1e5, seed=first.seed)]) == bits([first])


def test_a_target_error_stops_early_or_warns():
    met = qsmc.simulate(contact(), events=1e11, target_error=0.002, seed=1)
    assert met.events < 1e9
    assert met.observables["mean"].error <= 0.002 * met.observables["mean"].value
    missed = qsmc.simulate(contact(), events=2e6, target_error=1e-12, seed=1)
    assert missed.events == 2e6
    assert any("target error" in warning for warning in missed.warnings)


def test_a_finished_output_is_replaced_only_on_request():
    qsmc.simulate(contact(), events=1e5, seed=1, output="out.h5")
    before = Path("out.h5").read_bytes()
    with pytest.raises(qsmc.InputError, match="exists"):
        qsmc.simulate(contact(), events=2e5, seed=1, output="out.h5")
    assert Path("out.h5").read_bytes() == before
    qsmc.simulate(contact(lam=2), events=1e5, output="out.h5", overwrite=True)
    assert [result.parameters["lam"] for result in qsmc.load("out.h5")] == [2]
    assert [path.name for path in Path().iterdir()] == ["out.h5"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"workers": 0}, "workers"),
        ({"seed": -1}, "seed"),
        ({"seed": 1.5}, "seed"),
        ({"method": "survivng"}, "did you mean 'surviving'"),
        ({"t_max": 3}, "belongs to the method surviving"),
        ({"occupancy": True}, "lattice"),
        ({"output": "."}, "folder"),
    ],
)
def test_bad_options_are_refused_before_any_file_is_made(options, cause):
    with pytest.raises(qsmc.InputError, match=cause):
        qsmc.simulate(contact(), **{"output": "out.h5", **options})
    assert not list(Path().iterdir())


def test_an_output_that_is_a_link_stays_one_and_a_pipe_is_refused():
    Path("link.h5").symlink_to("real.h5")
    qsmc.simulate(contact(), events=1e4, output="link.h5")
    assert Path("link.h5").is_symlink() and qsmc.load("real.h5")[0].events == 1e4
    os.mkfifo("pipe")
    with pytest.raises(qsmc.InputError, match="not a file"):
        qsmc.simulate(contact(), events=1e4, output="pipe", overwrite=True)


def test_a_signal_breaks_into_the_reading_of_a_model(study, monkeypatch):
    def slow(*_):
        signal.raise_signal(signal.SIGUSR1)
        pytest.fail("the reading went on")

    monkeypatch.setattr("qsmc.study.points.build", slow)
    with pytest.raises(qsmc.Interrupted, match="SIGUSR1"):
        qsmc.run(study())
    assert signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL


def test_an_absorbing_start_is_refused():
    with pytest.raises(qsmc.InputError, match="absorb"):
        qsmc.simulate(contact(start=0), output="out.h5")
    assert not list(Path().iterdir())


def test_no_thread_outlives_a_call():
    qsmc.simulate(contact(), events=1e5, workers=4, output="out.h5")
    for thread in threading.enumerate():
        if thread.name.startswith("qsmc"):
            thread.join(10)
            assert not thread.is_alive()


def test_progress_goes_to_standard_error_when_asked_for(capsys):
    qsmc.simulate(contact(), events=1e5)
    assert capsys.readouterr() == ("", "")
    qsmc.simulate(contact(), events=3e8, workers=1, progress=True)
    out, err = capsys.readouterr()
    assert not out and "events" in err


def test_seconds_count_overlapping_tasks_once():
    job = Job(None, range(4))
    for span in [(0, 2), (1, 3), (5, 6), (2.5, 7), (8, 9)]:
        job.clock(*span)
    assert job.seconds == 8


@pytest.mark.parametrize("variable", ALLOCATIONS)
def test_the_default_workers_respect_an_allocation(variable, monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(Path, "read_text", lambda _: "max 100000")
    for name in ALLOCATIONS:
        monkeypatch.delenv(name, raising=False)
    assert default_workers() == 64
    monkeypatch.setenv(variable, "3")
    assert default_workers() == 3
