"""Write result.h5 and checkpoint.h5 from study.toml: `python tests/storage/format1/make.py`.

They stand for users' files, which every later version must open and resume. Once a version that
writes format 1 is released, they are never made again.
"""

import os
from dataclasses import replace
from pathlib import Path

import qsmc
from qsmc.sampling.replica import prepare, share, start
from qsmc.storage.claims import Claim
from qsmc.storage.contents import Contents
from qsmc.storage.writing import Draft, Work
from qsmc.study.resuming import wanted_entries
from qsmc.study.runfiles import read_study
from qsmc.study.tasks import replica_of

os.chdir(Path(__file__).parent)
qsmc.run("study.toml", output="result.h5", overwrite=True)

study = read_study(Path("study.toml"))
entries, records = wanted_entries(study)
with Claim(Path("checkpoint.h5")) as claim, Draft(claim) as draft:
    draft.keep_only((), records)
    for point in study.points:
        if point.settings is None:
            continue
        plan, replicas = prepare(point.model, point.settings), []
        for number in range(point.settings.replicas):
            sampler = start(point.model, plan, study.seed, number)
            while not sampler.advance(share(point.settings.events, 2, number) // 3):
                pass
            replicas.append(replica_of(sampler, study.seed, number, completed=0))
        units = [replica.unit for replica in replicas]
        entries[point.key] = replace(entries[point.key], units=units, stage=point.settings.events)
        draft.put(Work(entries[point.key], plan, replicas))
    draft.publish(Contents(entries, study.seed), last=True)
