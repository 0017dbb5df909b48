"""Write the fixtures of format 2. It is kept as their record, and leaves those that exist.

They stand for users' files, and once released are never made again. result.h5 is study.toml
finished, and checkpoint.h5 a third of it, with states of the table, the graph engine and version 1
of the direct engine. lanes.h5 is a third of lanes.toml, with states of version 2.
splitting.h5 is a third of splitting.toml, with each replica within a tree.
rules.h5 is a third of rules.toml, with states of version 2 of the graph engine.
"""

import os
from dataclasses import replace
from pathlib import Path

import qsmc
from qsmc.sampling import replica
from qsmc.storage.claims import Claim
from qsmc.storage.contents import Contents
from qsmc.storage.writing import Draft, Work
from qsmc.study.resuming import wanted_entries
from qsmc.study.runfiles import read_study
from qsmc.study.tasks import replica_of


def a_third_of(point, plan, seed, number):
    sampler = replica.start(point.model, plan, seed, number)
    budget = replica.share(point.settings.events, point.settings.replicas, number) // 3
    while not sampler.advance(budget):
        pass
    if plan.method == "splitting":
        sampler._pacer.slice = lambda step: step(7)
        while len(sampler.state()["engine/tree/frames"]) < 3:
            sampler.advance(3 * budget)
    return replica_of(sampler, seed, number, completed=0)


def checkpoint(run_file, name):
    study = read_study(Path(run_file))
    entries, records = wanted_entries(study)
    with Claim(Path(name)) as claim, Draft(claim) as draft:
        draft.keep_only((), records)
        for point in (point for point in study.points if point.settings):
            plan = replica.prepare(point.model, point.settings)
            replicas = [
                a_third_of(point, plan, study.seed, n) for n in range(point.settings.replicas)
            ]
            units = [each.unit for each in replicas]
            entries[point.key] = replace(
                entries[point.key], units=units, stage=point.settings.events
            )
            draft.put(Work(entries[point.key], plan.as_json(), replicas))
        draft.publish(Contents(entries, study.seed), last=True)


assert qsmc.__version__ == "0.2.0"
os.chdir(Path(__file__).parent)
if not Path("result.h5").exists():
    qsmc.run("study.toml", output="result.h5")
for run_file, name in (
    ("study.toml", "checkpoint.h5"),
    ("lanes.toml", "lanes.h5"),
    ("splitting.toml", "splitting.h5"),
    ("rules.toml", "rules.h5"),
):
    if not Path(name).exists():
        checkpoint(run_file, name)
