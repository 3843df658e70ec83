"""The limits that Linux's control groups put on this process, as under Docker, Slurm and systemd.

A process lies in one group of each hierarchy, and the limits of all the groups above it hold as well.
Version 1 has a hierarchy for each resource, and version 2 has one for all. A machine may have both.
"""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def memory_limit() -> float:
    """Return the bytes that the process may take, or infinity."""
    limits = [math.inf]
    for folder in _folders("memory"):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
        # Version 1 also reports the least limit above, which a container cannot see otherwise.
        statistics = _text(folder / "memory.stat")
        limits += map(int, re.findall(r"^hierarchical_memory_limit (\d+)$", statistics, re.M))
    return min(limits)


def cpu_quota() -> float:
    """Return how many processors' worth of time the process may take, or infinity."""
    quotas = [math.inf]
    for folder in _folders("cpu"):
        version_1 = _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        quotas += [pair[0] / pair[1] for pair in (_numbers(folder / "cpu.max"), version_1) if len(pair) == 2]
    return min(quotas)


def _folders(resource: str) -> Iterator[Path]:
    """Yield the folders of the process's groups for this resource, and of the visible groups above them."""
    groups = {}
    for resources, group in re.findall(r"^\d+:([^:\n]*):(.*)$", _text(_PROCESS / "cgroup"), re.M):
        if not resources or resource in resources.split(","):
            groups["cgroup" if resources else "cgroup2"] = PurePosixPath(group)
    mounts = re.findall(r"^(?:\S+ ){3}(\S+) (\S+) .* - (\S+) \S+ (\S+)$", _text(_PROCESS / "mountinfo"), re.M)
    for root, mount, kind, options in mounts:
        if kind not in groups or (kind == "cgroup" and resource not in options.split(",")):
            continue
        # A container is shown only the part of the hierarchy below `root`.
        with contextlib.suppress(ValueError):
            inner = groups[kind].relative_to(_unescaped(root))
            if ".." not in inner.parts:
                yield from (Path(_unescaped(mount), group) for group in (inner, *inner.parents))


def _numbers(path: Path) -> list[float]:
    """Return the positive integers in a file. No limit is written as max or −1."""
    return [int(word) for word in _text(path).split() if word.isdecimal() and int(word) > 0]


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _unescaped(field: str) -> str:
    """Return a path from the table of mounts, where a space is written in octal."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)
