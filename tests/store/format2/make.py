"""Write the fixtures of format 2. It is kept as their record, and leaves those that exist.

They stand for users' files, and once released are never made again. result.h5 is study.toml
finished, and checkpoint.h5 a third of it, with states of the table, the graph engine and version 1
of the direct engine. lanes.h5 is a third of lanes.toml, with states of version 2.
splitting.h5 is a third of splitting.toml, with each replica within a tree.
rules.h5 is a third of rules.toml, with states of version 2 of the graph engine.

The release itself, at its commit, wrote these:

graphs.h5
    A third of graphs.toml: splitting on a network, splitting that left the work to reinsertion,
    occupancy, trials from a seed, and a list on a lattice.
target.h5
    target.toml, a third into its first stage.
sharded.h5.shards/
    study.toml in three shards, of which two are finished and one never ran.
saved.h5
    Results from memory: one point with two seeds, and points with warnings.
pooled.h5
    Two seeds of one point.
threshold.h5
    A search for a threshold, after its first round.
loaded.json
    What the release's `load` gave for each file.
"""

import json
import os
from dataclasses import replace
from pathlib import Path

from qsmc.sampling import replica
from qsmc.storage.claims import Claim
from qsmc.storage.contents import Contents
from qsmc.storage.writing import Draft, Work
from qsmc.study.peak_search import PeakSearch
from qsmc.study.resuming import wanted_entries
from qsmc.study.tasks import replica_of

import qsmc
from qsmc.cli.main import exit_code
from qsmc.study.runfiles import read_study


def a_third_of(stage, point, plan, seed, number):
    sampler = replica.start(point.model, plan, seed, number)
    budget = replica.share(stage, point.settings.replicas, number) // 3
    while not sampler.advance(budget):
        pass
    if plan.method == "splitting" and plan.heights:
        sampler._pacer.slice = lambda step: step(7)
        while len(sampler.state()["engine/tree/frames"]) < 3:
            sampler.advance(3 * budget)
    return replica_of(sampler, seed, number, completed=0)


def checkpoint(run_file, name, first_stage=None):
    study = read_study(Path(run_file))
    entries, records = wanted_entries(study)
    with Claim(Path(name)) as claim, Draft(claim) as draft:
        draft.keep_only((), records)
        for point in (point for point in study.points if point.settings):
            plan = replica.prepare(point.model, point.settings)
            stage, count = first_stage or point.settings.events, point.settings.replicas
            replicas = [a_third_of(stage, point, plan, study.seed, n) for n in range(count)]
            units = [each.unit for each in replicas]
            entries[point.key] = replace(entries[point.key], units=units, stage=stage)
            draft.put(Work(entries[point.key], plan.as_json(), replicas))
        draft.publish(Contents(entries, study.seed), last=True)


def saved(name):
    contact, brief = qsmc.model("contact", size=20, lam=1.2), {"events": 4e4, "replicas": 2}
    apart = qsmc.model("sis_network", edges=[(0, 1), (1, 2), (3, 4), (4, 5), (3, 5)], lam=2)
    seeded = qsmc.model("contact_lattice", side=200, dim=1, lam=3.3, start="seed")
    runs = [qsmc.simulate(contact, seed=seed, **brief) for seed in (1, 2)]
    runs.append(qsmc.simulate(apart, seed=1, target_error=1e-5, **brief))
    runs.append(qsmc.simulate(seeded, method="surviving", times=[0, 1, 2], seed=1, **brief))
    qsmc.Results([*runs, qsmc.solve(contact, method="pseudo")]).save(name)


def pooled(name):
    contact, parts = qsmc.model("contact", size=20, lam=1.2), ["1.h5", "2.h5"]
    for seed, part in enumerate(parts, 1):
        qsmc.simulate(contact, events=4e4, replicas=2, seed=seed, output=part)
    assert exit_code(["merge", name, *parts]) == 0
    for part in parts:
        Path(part).unlink()


def first_round(name):
    PeakSearch.more = lambda *_: {}
    PeakSearch.first = lambda *_: dict.fromkeys([1.0, 1.25, 1.56], 20_000)
    qsmc.threshold("contact", size=20, precision=0.05, events=3e5, seed=1, output=name)


def loaded(path):
    return [
        [each.method, each.events, each.observables["mean"].value, *each.warnings]
        for each in qsmc.load(path)
    ]


assert qsmc.__version__ == "0.2.0"
os.chdir(Path(__file__).parent)
if not Path("result.h5").exists():
    qsmc.run("study.toml", output="result.h5")
for run_file, name in (
    ("study.toml", "checkpoint.h5"),
    ("lanes.toml", "lanes.h5"),
    ("splitting.toml", "splitting.h5"),
    ("rules.toml", "rules.h5"),
    ("graphs.toml", "graphs.h5"),
):
    if not Path(name).exists():
        checkpoint(run_file, name)
if not Path("target.h5").exists():
    checkpoint("target.toml", "target.h5", first_stage=4 * 2**16)
if not Path("sharded.h5.shards").exists():
    for index in range(2):
        qsmc.run("study.toml", output="sharded.h5", shard=(index, 3))
for write, name in ((saved, "saved.h5"), (pooled, "pooled.h5"), (first_round, "threshold.h5")):
    if not Path(name).exists():
        write(name)
if not Path("loaded.json").exists():
    files = sorted(path.with_suffix("").with_suffix(".h5") for path in Path("..").glob("*/*.h5*"))
    found = {f"{path.parent.name}/{path.name}": loaded(path) for path in files}
    Path("loaded.json").write_text(json.dumps(found, indent=1) + "\n")
