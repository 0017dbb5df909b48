import json
import os
import shutil
from collections import Counter
from pathlib import Path

import pytest

import qsmc
from qsmc.study.points import replica_numbers, share_of
from qsmc.study.runfiles import study_from

OUT = Path("out.h5")
ALL = ["exact", "reinsertion", "surviving"]


def run_shards(tables, count, indices=None):
    for index in range(count) if indices is None else indices:
        qsmc.run(tables, output=OUT, shard=(index, count))


@pytest.mark.parametrize("count", [1, 2, 3, 7, 50])
@pytest.mark.parametrize("values", [1, 4, 40])
def test_each_unit_goes_to_one_shard_and_the_shards_are_even(count, values, study):
    parameters = {"size": 10, "lam": list(range(1, values + 1))}
    points = study_from(study(methods=ALL, parameters=parameters), None).points
    shares = [share_of(points, (index, count)) for index in range(count)]
    dealt = Counter((point, n) for share in shares for point in share for n in share[point])
    assert dealt == Counter((point, n) for point in points for n in replica_numbers(point))
    for method in ALL:
        loads = [sum(len(s[p]) for p in s if p.method == method) for s in shares]
        assert max(loads) - min(loads) <= (4 if values >= 10 * count else 1)


@pytest.mark.parametrize(
    ("changes", "count"),
    [
        ({"methods": ALL}, 3),
        ({"methods": "reinsertion", "parameters": {"size": 30, "lam": 1}}, 6),
        ({"methods": "reinsertion", "events": 1e9, "target_error": 0.003}, 3),
    ],
    ids=["sweep", "one point", "target"],
)
def test_merged_shards_equal_a_local_run(changes, count, study, bits, cli, names):
    local = bits(qsmc.run(study(**changes)))
    run_shards(study(**changes), count)
    assert bits(qsmc.load(OUT)) == local
    for _ in range(2):
        assert cli("merge", OUT).code == 0
        assert bits(qsmc.load(OUT)) == local
        assert names() == ["out.h5"]


def test_an_unseeded_study_has_one_seed(study, bits, cli):
    run_shards(study(seed=None), 3)
    cli("merge", OUT)
    merged = qsmc.load(OUT)
    assert bits(merged) == bits(qsmc.run(study(seed=merged[0].seed)))


def test_a_merge_says_what_is_missing_and_can_be_completed(study, bits, cli):
    run_shards(study(), 4, [0, 3])
    partial = cli("merge", OUT)
    assert partial.code == 3
    assert "missing shards: 1-2 (of 4)" in partial.err and "replicas 1-2" in partial.err
    assert all("unfinished" in result.warnings[0] for result in qsmc.load(OUT))
    run_shards(study(), 4, [1, 2])
    assert cli("merge", OUT).code == 0
    assert bits(qsmc.load(OUT)) == bits(qsmc.run(study()))


def test_work_moves_between_a_laptop_and_arrays_of_any_size(study, bits, cli, interrupted, names):
    interrupted(study(), output=OUT)
    interrupted(study(), output=OUT, shard=(0, 2))
    run_shards(study(), 3)
    run_shards(study(), 2, [1])
    shutil.copy("out.h5.shards/0-of-3.h5", "out.h5.shards/0-of-9.h5")
    assert cli("merge", OUT).code == 0
    assert bits(qsmc.load(OUT)) == bits(qsmc.run(study()))
    shutil.copy(OUT, "local.h5")
    more = study(events=400_000)
    run_shards(more, 2, [0])
    assert bits(qsmc.run(more, output=OUT)) == bits(qsmc.run(more, output="local.h5"))
    assert names() == ["local.h5", "out.h5"]


def test_a_shard_that_starts_after_the_budget_was_raised_follows_the_first_plan(study, cli):
    run_shards(study(t_max=None), 2, [0])
    run_shards(study(t_max=None, events=2e6), 2, [1, 0])
    assert cli("merge", OUT).code == 0


def test_a_shard_of_another_study_is_refused(study):
    run_shards(study(), 2, [0])
    with pytest.raises(qsmc.InputError, match="seed"):
        run_shards(study(seed=8), 2, [1])
    with pytest.raises(qsmc.InputError, match="size was 30"):
        run_shards(study(parameters={"size": 40, "lam": [1, 1.5]}), 2, [1])


def test_a_damaged_shard_is_reported_and_done_again(study, bits, cli):
    run_shards(study(), 2)
    os.truncate("out.h5.shards/1-of-2.h5", 1000)
    partial = cli("merge", OUT)
    assert partial.code == 3 and "1-of-2.h5 is truncated" in partial.err
    run_shards(study(), 2)
    assert cli("merge", OUT).code == 0
    assert bits(qsmc.load(OUT)) == bits(qsmc.run(study()))


@pytest.mark.parametrize("shard", ["2/2", "-1/2", "1", "a/b", "0/0", "0/2/3"])
def test_a_bad_shard_is_refused(shard, study, run_file, cli, names):
    done = cli("run", run_file(study()), "--shard", shard)
    assert done.code == 2 and "shard" in done.err and names() == ["study.toml"]


def test_pooling_joins_seeds_and_counts_a_replica_once(study, cli):
    first = qsmc.run(study(methods=ALL, seed=1), output="a.h5")
    second = qsmc.run(study(methods=ALL, seed=2), output="b.h5")
    shutil.copy("a.h5", "copy.h5")
    done = cli("merge", OUT, "a.h5", "b.h5", "copy.h5")
    assert done.code == 0 and "16 replicas have the same seed" in done.err
    assert cli("merge", OUT, OUT, "b.h5").code == 0
    for a, b, both in zip(first, second, qsmc.load(OUT), strict=True):
        if both.method == "exact":
            assert dict(both.observables) == dict(a.observables)
            continue
        assert both.events == a.events + b.events and len(both.tallies) == 8
        assert both.seed is None and both.details["seeds"] == [1, 2]
        assert not any("unfinished" in warning for warning in both.warnings)
    with pytest.raises(qsmc.InputError, match="pools several seeds"):
        qsmc.run(study(methods=ALL, seed=1), output=OUT)


def test_pooling_refuses_what_does_not_belong(study, cli, interrupted):
    qsmc.run(study(seed=1), output="a.h5")
    qsmc.run(study(seed=2, t_max=30), output="b.h5")
    interrupted(study(seed=3), output="c.h5")
    assert "t_max was 20.0 and is now 30.0" in cli("merge", OUT, "a.h5", "b.h5").err
    assert "c.h5 is unfinished" in cli("merge", OUT, "a.h5", "c.h5").err
    assert "b.h5 exists" in cli("merge", "b.h5", "a.h5").err
    assert "no such file" in cli("merge", OUT).err
    assert not OUT.exists()


def test_status_follows_a_run_through_its_states(study, cli, interrupted):
    def status():
        return json.loads(cli("status", OUT, "--json").out)

    interrupted(study(), 150_000, output=OUT)
    stopped = status()
    assert stopped["state"] == "stopped" and 0 < stopped["events"] < stopped["budget"]
    assert stopped["seconds_left"] > 0 and stopped["points"][0]["mean"]["error"] > 0
    assert "time left: about" in cli("status", OUT).out
    run_shards(study(), 2, [0])
    assert "missing shards: 1 (of 2)" in cli("status", OUT).out
    run_shards(study(), 2, [1])
    assert status()["state"] == "unmerged"
    cli("merge", OUT)
    assert status()["state"] == "finished"
