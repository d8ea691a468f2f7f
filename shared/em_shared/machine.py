"""How much of this machine a process may use."""

import math
import os
import re
from functools import cache
from pathlib import Path

import psutil

CGROUP, _PROCESS = Path("/sys/fs/cgroup"), Path("/proc/self")


def usable_cores() -> int:
    """The physical cores within this process's affinity mask and CPU quota."""
    cores = _physical_cores()
    if hasattr(os, "sched_getaffinity"):
        cores = min(cores, len({_core_of(cpu) for cpu in os.sched_getaffinity(0)}))
    return max(1, math.floor(min(cores, cpu_quota())))


def usable_memory_bytes(cgroup: Path = CGROUP) -> int:
    """The machine's memory, or the limit of this process's cgroups if that is lower."""
    return int(min(psutil.virtual_memory().total, memory_limit(cgroup)))


def cpu_quota(cgroup: Path = CGROUP, process: Path = _PROCESS) -> float:
    """The cores' worth of time that the tightest cgroup (v2 or v1) grants; inf without a limit."""
    quotas = [math.inf]
    for files in _cgroups("cpu", cgroup, process):
        for names in ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]:
            match " ".join(_read(files[name]) for name in names if name in files).split():
                case [quota, period] if quota.isdecimal() and period.isdecimal():
                    quotas.append(int(quota) / int(period))
    return min(quotas)


def memory_limit(cgroup: Path = CGROUP, process: Path = _PROCESS) -> float:
    """The bytes that the tightest cgroup (v2 or v1) grants; inf without a limit."""
    texts = []
    for files in _cgroups("memory", cgroup, process):
        # Past memory.high a process is not killed, but all but stopped.
        names = "memory.max", "memory.high", "memory.limit_in_bytes"
        texts += [_read(files[name]) for name in names if name in files]
        # In v1 this also covers the ancestors that a container cannot see.
        if "memory.stat" in files:
            texts += re.findall(r"hierarchical_memory_limit (\d+)", _read(files["memory.stat"]))
    return min((int(text) for text in texts if text.strip().isdecimal()), default=math.inf)


def is_empty_dir(folder: Path, process: Path = _PROCESS) -> bool:
    """Whether it lies in an `emptyDir` of Kubernetes, whose size limit a pod cannot see."""
    roots, path = _mount_roots(process), folder.resolve()
    root = next((roots[point] for point in (path, *path.parents) if point in roots), Path())
    return "kubernetes.io~empty-dir" in root.parts


@cache
def _cgroups(controller: str, cgroup: Path, process: Path) -> list[dict[str, Path]]:
    """The files, by name, of this process's cgroup and of its ancestors, which Slurm limits.

    Finding them takes longer than reading a small file. The limits are read afresh each time,
    since a running container can be resized.
    """
    paths: dict[str, Path] = {}  # by controller; that of v2 has no name
    for controllers, path in re.findall(r"^\d+:([^:]*):(.*)$", _read(process / "cgroup"), re.M):
        paths |= dict.fromkeys(controllers.split(","), Path(path))
    roots, folders = _mount_roots(process), []
    for mount, name in (cgroup, ""), (cgroup / "unified", ""), (cgroup / controller, controller):
        # A container may be shown only its own part of the hierarchy.
        root, path = roots.get(mount.resolve(), Path("/")), paths.get(name, Path("/"))
        is_shown = path.is_relative_to(root) and ".." not in path.relative_to(root).parts
        own = path.relative_to(root) if is_shown else Path()
        folders += [mount / each for each in (own, *own.parents)]
    return [{path.name: path for path in folder.glob(f"{controller}.*")} for folder in folders]


def _mount_roots(process: Path) -> dict[Path, Path]:
    """For each mount point, the folder of its file system that is seen there."""

    def path(field: str) -> Path:
        return Path(re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), field))

    mounts = re.findall(r"^\S+ \S+ \S+ (\S+) (\S+)", _read(process / "mountinfo"), re.M)
    return {path(point): path(root) for root, point in mounts}


@cache
def _physical_cores() -> int:
    return psutil.cpu_count(logical=False) or psutil.cpu_count() or 1


@cache
def _core_of(cpu: int) -> str:
    siblings = Path(f"/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list")
    return _read(siblings) or str(cpu)


def _read(path: Path) -> str:
    """Empty if there is no such file, as on other systems than Linux."""
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
