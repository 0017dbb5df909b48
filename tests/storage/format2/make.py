"""Write the fixtures of format 2. It runs on release 0.2.0 only, and is kept as their record.

They stand for users' files, and once released are never made again. Both are of study.toml, which
has a point for each engine and sampler: result.h5 is finished, and checkpoint.h5 a third done.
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
    return replica_of(sampler, seed, number, completed=0)


assert qsmc.__version__ == "0.2.0"
os.chdir(Path(__file__).parent)
qsmc.run("study.toml", output="result.h5", overwrite=True)
study = read_study(Path("study.toml"))
entries, records = wanted_entries(study)
with Claim(Path("checkpoint.h5")) as claim, Draft(claim) as draft:
    draft.keep_only((), records)
    for point in (point for point in study.points if point.settings):
        plan = replica.prepare(point.model, point.settings)
        replicas = [a_third_of(point, plan, study.seed, n) for n in range(point.settings.replicas)]
        units = [each.unit for each in replicas]
        entries[point.key] = replace(entries[point.key], units=units, stage=point.settings.events)
        draft.put(Work(entries[point.key], plan.as_json(), replicas))
    draft.publish(Contents(entries, study.seed), last=True)
