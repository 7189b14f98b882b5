"""The memory guard finds the limits that schedulers and shells set."""

import sys

import psutil
import pytest

from stablepca.fitting import route

JOB = "slurm/uid_7/job_42"


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": 3000}),
        (f"0::/{JOB}/step_0", {f"{JOB}/memory.max": 3000, f"{JOB}/step_0/memory.max": "max"}),
        (f"0::/{JOB}", {"slurm/memory.max": 9000, f"{JOB}/memory.max": 3000, "x/memory.max": 1}),
        (f"5:cpu:/x\n4:memory:/{JOB}", {f"memory/{JOB}/memory.limit_in_bytes": 3000}),
        ("4:memory:/not/visible/in/a/container", {"memory/memory.limit_in_bytes": 3000}),
    ],
)
def test_the_tightest_control_group_counts(tmp_path, monkeypatch, membership, files):
    for name, content in {"self": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(route, "_OWN_CGROUPS", tmp_path / "self")
    monkeypatch.setattr(route, "_CGROUP_ROOT", tmp_path)
    assert route.memory_limit() == 3000


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's count of mapped memory")
def test_ulimit_counts():
    import resource

    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9, before[1]))
    try:
        found = route.memory_limit()
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
    assert found == pytest.approx(10**9, rel=0.1)
