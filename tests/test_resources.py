"""CPU quotas and memory limits, read from made-up trees of cgroups."""

import os

import pytest

from qsmc import resources
from qsmc.resources import ALLOCATIONS, default_workers, memory_limit

GB = 2**30
UNLIMITED = "9223372036854771712"
V2 = "30 23 0:26 {root} {top}/v2 rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = (
    "32 23 0:29 / {top} rw - tmpfs tmpfs rw,mode=755\n"
    "33 32 0:30 {root} {top}/cpu,cpuacct rw shared:9 - cgroup cgroup rw,cpu,cpuacct\n"
    "34 32 0:31 {root} {top}/cpuset rw - cgroup cgroup rw,cpuset\n"
    "36 32 0:33 {root} {top}/memory rw - cgroup cgroup rw,memory\n"
)
IN_V1 = "5:cpuset:/other\n4:memory:{0}\n2:cpu,cpuacct:{0}\n1:name=systemd:/\n0::/\n"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Describes a machine of 64 CPUs: the process's groups, the mounts and the groups' files."""
    monkeypatch.setattr(resources, "PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for name in ALLOCATIONS:
        monkeypatch.delenv(name, raising=False)

    def describe(groups, mounts, files, root="/"):
        top = tmp_path / "c group"
        (tmp_path / "cgroup").write_text(groups)
        escaped = str(top).replace(" ", "\\040")
        (tmp_path / "mountinfo").write_text(mounts.format(top=escaped, root=root))
        for name, value in files.items():
            (top / name).parent.mkdir(parents=True, exist_ok=True)
            (top / name).write_text(f"{value}\n")
        return default_workers(), memory_limit()

    return describe


def test_without_cgroups_there_is_no_limit(machine):
    assert (default_workers(), memory_limit()) == (64, None)
    assert machine("nonsense\n", "nonsense\n - \n", {}) == (64, None)


def test_the_tightest_of_nested_v2_groups_counts(machine):
    files = {
        "v2/job/cpu.max": "250000 100000",
        "v2/job/memory.max": 2 * GB,
        "v2/job/step/cpu.max": "800000 100000",
        "v2/job/step/memory.max": 4 * GB,
        "v2/job/step/task:0/cpu.max": "max 100000",
        "v2/job/step/task:0/memory.max": "max",
        "v2/neighbour/cpu.max": "100000 100000",
        "v2/neighbour/memory.max": GB,
    }
    assert machine("0::/job/step/task:0\n", V2, files) == (3, 2 * GB)
    assert machine("0::/\n", V2, files) == (64, None)


def test_the_tightest_of_nested_v1_groups_counts(machine):
    files = {
        "cpu,cpuacct/cpu.cfs_quota_us": -1,
        "cpu,cpuacct/cpu.cfs_period_us": 100000,
        "cpu,cpuacct/job/cpu.cfs_quota_us": 20000,
        "cpu,cpuacct/job/cpu.cfs_period_us": 50000,
        "memory/memory.limit_in_bytes": UNLIMITED,
        "memory/job/memory.limit_in_bytes": 3 * GB,
        "memory/job/step/memory.limit_in_bytes": UNLIMITED,
    }
    assert machine(IN_V1.format("/job/step"), V1 + V2, files) == (1, 3 * GB)
    assert machine(IN_V1.format("/"), V1 + V2, files) == (64, None)


def test_a_container_sees_its_own_part_of_the_tree(machine):
    files = {
        "cpu,cpuacct/cpu.cfs_quota_us": 400000,
        "cpu,cpuacct/cpu.cfs_period_us": 100000,
        "memory/memory.limit_in_bytes": UNLIMITED,
        "memory/memory.stat": f"rss 4096\nhierarchical_memory_limit {GB}\ntotal_rss 4096",
    }
    assert machine(IN_V1.format("/pod/box"), V1, files, root="/pod/box") == (4, GB)
    assert machine(IN_V1.format("/elsewhere"), V1, files, root="/pod/box") == (64, None)


def test_a_namespace_has_its_limits_at_the_top(machine):
    files = {"v2/cpu.max": "200000 100000", "v2/memory.max": GB}
    assert machine("0::/\n", V2, files) == (2, GB)
    assert machine("0::/../outside\n", V2, files) == (64, None)
