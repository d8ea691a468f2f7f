"""Limits are read from a copy of the kernel's files."""

import math

import pytest

from em_coordinator.reading import on_disk
from em_shared import machine

V1_CPU = {"cpu.cfs_quota_us": 150_000, "cpu.cfs_period_us": 100_000}
V1_ANY_CPU = {"cpu.cfs_quota_us": -1, "cpu.cfs_period_us": 100_000}
V1_MEMORY, V1_ANY_MEMORY = {"memory.limit_in_bytes": 1000}, {"memory.limit_in_bytes": 2**63 - 4096}
V2 = {"cpu.max": "150000 100000", "memory.max": 1000}
V2_LOOSE = {"cpu.max": "400000 100000", "memory.max": 5000}
V2_ANY = {"cpu.max": "max 100000", "memory.max": "max", "memory.high": "max"}
V2_TIGHT = {"cpu.max": "1000 100000", "memory.max": 1}

# /proc/self/cgroup, the root of each mount, and the folders. All come to 1.5 cores and 1000 bytes.
LAYOUTS = {
    "v2 container": ("0::/", {}, {"": V2}),
    "v2 under Slurm": (
        "0::/slurm/job_7/step_0/task_0",
        {},
        {
            "slurm": V2_LOOSE,
            "slurm/job_7": V2,
            "slurm/job_7/step_0": V2_LOOSE,
            "slurm/job_7/step_0/task_0": V2_ANY,
            "slurm/job_8": V2_TIGHT,
        },
    ),
    "v2 throttled": ("0::/a:b", {}, {"a:b": V2 | {"memory.max": "max", "memory.high": 1000}}),
    "v2 outside its namespace": ("0::/../other", {}, {"": V2, "../other": V2_TIGHT}),
    "v1 under Slurm": (
        "5:cpuset:/x\n4:memory:/slurm/job_7/step_0\n3:cpu,cpuacct:/user/7\n0::/",
        {},
        {
            "memory": V1_ANY_MEMORY,
            "memory/slurm/job_7": V1_MEMORY,
            "memory/slurm/job_7/step_0": V1_ANY_MEMORY,
            "cpu/user": V1_CPU,
            "cpu/user/7": V1_ANY_CPU,
        },
    ),
    "v1 within a container": (
        "4:memory:/my pods/c/inner\n3:cpu:/my pods/c",
        {"memory": r"/my\040pods/c", "cpu": r"/my\040pods/c"},
        {"memory": V1_ANY_MEMORY, "memory/inner": V1_MEMORY, "cpu": V1_CPU},
    ),
    "v1 with a hidden ancestor": (
        "",
        {},
        {"memory": {"memory.stat": "cache 5\nhierarchical_memory_limit 1000"}, "cpu": V1_CPU},
    ),
}


def limits(root, membership, mounts, folders):
    cgroup = root / "cgroups"
    (root / "cgroup").write_text(f"{membership}\n")
    lines = (f"9 8 0:1 {top} {cgroup / name} rw - cgroup x rw\n" for name, top in mounts.items())
    (root / "mountinfo").write_text("".join(lines))
    for folder, files in folders.items():
        (cgroup / folder).mkdir(parents=True, exist_ok=True)
        for name, value in files.items():
            (cgroup / folder / name).write_text(f"{value}\n")
    return machine.cpu_quota(cgroup, root), machine.memory_limit(cgroup, root)


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_tightest_limit_on_the_path_applies(name, tmp_path):
    assert limits(tmp_path, *LAYOUTS[name]) == (1.5, 1000)


@pytest.mark.parametrize("folders", [{}, {"": V2_ANY, "cpu": V1_ANY_CPU}])
def test_there_may_be_no_limit(folders, tmp_path):
    assert limits(tmp_path, "0::/", {}, folders) == (math.inf, math.inf)


def test_the_cgroups_are_found_once_but_a_new_limit_is_seen(tmp_path):
    limits(tmp_path, "0::/job", {}, {"job": V2})
    assert limits(tmp_path, "0::/unread", {}, {"job": V2_LOOSE}) == (4, 5000)


@pytest.mark.parametrize("quota", [0.5, 1.5])
def test_the_default_threads_stay_within_the_quota(quota, monkeypatch):
    monkeypatch.setattr(machine, "cpu_quota", lambda: quota)
    assert machine.usable_cores() == 1


@pytest.mark.parametrize(("folder", "warns"), [("tmp/sub", True), ("tmp/rows", False)])
def test_streaming_to_an_empty_dir_gets_a_warning(folder, warns, tmp_path, monkeypatch, caplog):
    (tmp_path / "mountinfo").write_text(
        f"8 1 8:1 /kubelet/pods/1/volumes/kubernetes.io~empty-dir/scratch {tmp_path}/tmp rw\n"
        f"9 8 8:2 / {tmp_path}/tmp/rows rw\n"
    )
    (tmp_path / folder).mkdir(parents=True)
    monkeypatch.setenv("TMPDIR", str(tmp_path / folder))
    monkeypatch.setattr("tempfile.tempdir", None)
    monkeypatch.setattr(on_disk, "is_empty_dir", lambda path: machine.is_empty_dir(path, tmp_path))
    with on_disk.scratch_folder():
        assert ("evicted" in caplog.text) == warns


@pytest.mark.parametrize(("quota", "cores"), [(math.inf, 3), (2.5, 2), (0.5, 1)])
def test_the_usable_cores_keep_within_the_affinity_and_the_quota(quota, cores, monkeypatch):
    monkeypatch.setattr(machine, "_physical_cores", lambda: 8)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(6), raising=False)
    monkeypatch.setattr(machine, "_core_of", lambda cpu: cpu // 2)
    monkeypatch.setattr(machine, "cpu_quota", lambda: quota)
    assert machine.usable_cores() == cores
