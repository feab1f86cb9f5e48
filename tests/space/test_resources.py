"""Limits on cores and memory, read from made-up copies of the files that Linux shows."""

import os
import sys

import pytest
from oracle import run_python

from mtaylor.space.resources import usable_cores, usable_memory

MEGA = 2**20
V2 = "30 23 0:26 {shown} {top}/unified rw shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = """31 23 0:27 {shown} {top}/cpuset rw - cgroup cgroup rw,cpuset
32 23 0:28 {shown} {top}/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct
33 23 0:29 {shown} {top}/memory rw - cgroup cgroup rw,memory"""


@pytest.fixture
def limits(tmp_path, monkeypatch):
    """Gives (cores, bytes) on a machine of 64 cores and 1 GiB with these cgroup files."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    sizes = {"SC_PHYS_PAGES": 1024, "SC_PAGE_SIZE": MEGA}
    monkeypatch.setattr(os, "sysconf", sizes.get, raising=False)

    def read(groups, mounts, files, shown="/"):
        top = tmp_path / "control groups"
        for name, text in files.items():
            (top / name).parent.mkdir(parents=True, exist_ok=True)
            (top / name).write_text(f"{text}\n")
        (tmp_path / "cgroup").write_text(groups)
        table = mounts.format(top=str(top).replace(" ", r"\040"), shown=shown)
        (tmp_path / "mountinfo").write_text(table)
        return usable_cores(str(tmp_path)), usable_memory(str(tmp_path))

    return read


def test_the_tightest_of_nested_groups_holds(limits):
    files = {
        "unified/jobs/cpu.max": "250000 100000",
        "unified/jobs/memory.max": 500 * MEGA,
        "unified/jobs/7/cpu.max": "800000 100000",
        "unified/jobs/7/memory.max": 300 * MEGA,
        "unified/jobs/7/step/cpu.max": "max 100000",
        "unified/jobs/7/step/memory.max": "max",
        "unified/jobs/8/cpu.max": "100000 100000",
        "unified/jobs/8/memory.high": MEGA,
    }
    assert limits("0::/jobs/7/step\n", V2, files) == (3, 300 * MEGA)
    assert limits("0::/jobs/8\n", V2, files) == (1, MEGA)


def test_version_1_has_a_tree_for_each_resource(limits):
    files = {
        "cpu,cpuacct/cpu.cfs_quota_us": -1,
        "cpu,cpuacct/cpu.cfs_period_us": 100000,
        "cpu,cpuacct/a/cpu.cfs_quota_us": 200000,
        "cpu,cpuacct/a/cpu.cfs_period_us": 50000,
        "memory/memory.limit_in_bytes": 9223372036854771712,
        "memory/a/memory.limit_in_bytes": MEGA,
        "memory/b:c/memory.limit_in_bytes": 200 * MEGA,
    }
    groups = "5:memory:/b:c/d\n4:cpu,cpuacct:/a/e\n3:cpuset:/\n0::/\n"
    assert limits(groups, f"{V2}\n{V1}", files) == (4, 200 * MEGA)


@pytest.mark.parametrize(
    ("own", "shown", "cores"),
    [("/", "/", 2), ("/box/1", "/box/1", 2), ("/box/1/a", "/box/1", 1), ("/../a", "/", 2)],
)
def test_a_container_sees_only_its_part_of_the_tree(limits, own, shown, cores):
    files = {"unified/cpu.max": "150000 100000", "unified/a/cpu.max": "5000 100000"}
    assert limits(f"0::{own}\n", V2, files, shown)[0] == cores


def test_missing_and_damaged_files_set_no_limit(limits, tmp_path):
    files = {"unified/cpu.max": "5 0", "unified/memory.max": "plenty"}
    assert limits("\n?\n0::/\n", f"- -\n\n{V2}", files) == (64, 1024 * MEGA)
    assert usable_cores(str(tmp_path / "absent")) == 64


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce it")
@pytest.mark.skipif("asan" in os.environ.get("LD_PRELOAD", ""), reason="it maps terabytes")
def test_ulimit_gives_a_size_error_and_not_a_failed_allocation():
    run_python(
        """
        import os, resource
        import numpy as np, pytest
        with open("/proc/self/statm") as file:
            used = int(file.read().split()[0]) * os.sysconf("SC_PAGE_SIZE")
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**29,) * 2)
        import mtaylor as mt

        with pytest.raises(mt.SizeError):
            np.exp(mt.variables(np.zeros(15), 15).sum())  # 1.2 GB of coefficients
        assert 2**27 < mt.set_memory_limit(1) <= 2**28
        """,
        MTAYLOR_MEMORY_LIMIT="",
    )
