"""Write the fixtures of format 1. It runs on release 0.1.0 only, and is kept as their record.

They stand for users' files, which every later version must open and resume, and are never made
again. `python tests/storage/format1/make.py` writes those that are missing:

result.h5, checkpoint.h5
    study.toml, finished and a third done: the table and graph engines.
engines.h5
    engines.toml, a third done: the direct engine from the start and after a table overflowed,
    the Oliveira-Dickman list, occupancy, and a lattice whose snapshots are bit maps.
sharded.h5.shards/
    study.toml in three shards, of which two are finished and one never ran.
"""

import os
from dataclasses import replace
from pathlib import Path

from qsmc.sampling.replica import prepare, share, start
from qsmc.storage.claims import Claim
from qsmc.storage.contents import Contents
from qsmc.storage.writing import Draft, Work
from qsmc.study.resuming import wanted_entries
from qsmc.study.tasks import replica_of

import qsmc
from qsmc.study.runfiles import read_study


def write_checkpoint(run_file, output):
    study = read_study(Path(run_file))
    entries, records = wanted_entries(study)
    with Claim(Path(output)) as claim, Draft(claim) as draft:
        draft.keep_only((), records)
        for point in study.points:
            if point.settings is None:
                continue
            events, count = point.settings.events, point.settings.replicas
            plan, replicas = prepare(point.model, point.settings), []
            for number in range(count):
                sampler = start(point.model, plan, study.seed, number)
                while not sampler.advance(share(events, count, number) // 3):
                    pass
                replicas.append(replica_of(sampler, study.seed, number, completed=0))
            units = [replica.unit for replica in replicas]
            entries[point.key] = replace(entries[point.key], units=units, stage=events)
            draft.put(Work(entries[point.key], plan, replicas))
        draft.publish(Contents(entries, study.seed), last=True)


assert qsmc.__version__ == "0.1.0"
os.chdir(Path(__file__).parent)
if not Path("result.h5").exists():
    qsmc.run("study.toml", output="result.h5")
for run_file, output in (("study.toml", "checkpoint.h5"), ("engines.toml", "engines.h5")):
    if not Path(output).exists():
        write_checkpoint(run_file, output)
if not Path("sharded.h5.shards").exists():
    for index in range(2):
        qsmc.run("study.toml", output="sharded.h5", shard=(index, 3))
