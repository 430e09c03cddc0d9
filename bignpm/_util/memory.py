"""Refuse a task that cannot fit before it starts."""

import contextlib
import math
import sys
from pathlib import Path

_NEVER_REFUSED = 2**25  # bytes; reading the limits costs more than so small a task


def require_memory(needed: float, task: str, remedy: str) -> None:
    """Raise MemoryError if `needed` more bytes exceed what this process may still take."""
    if needed > _NEVER_REFUSED and needed > (available := available_memory()):
        raise MemoryError(
            f"{task} needs about {needed / 1e9:.3g} GB, "
            f"but only {available / 1e9:.3g} GB are available; {remedy}"
        )


def available_memory() -> float:
    """Bytes left under the machine's memory, the cgroup's cap and the ulimits."""
    left = _left_in_cgroup()  # of which psutil knows nothing
    with contextlib.suppress(OSError):  # Linux without /proc, as in a chroot
        left = min(left, _left_on_machine(), _left_under_ulimit())
    return max(0.0, left)


def _left_on_machine() -> float:
    import psutil

    return psutil.virtual_memory().available + psutil.swap_memory().free


def _fields(path: Path) -> dict[str, float]:
    """The ``name number`` lines of a kernel file; none where there is no such file."""
    try:
        lines = [line.split() for line in path.read_text().splitlines()]
    except OSError:
        return {}
    return {w[0]: float(w[1]) for w in lines if len(w) > 1 and w[1].isdigit()}


def _left_in_cgroup(
    root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> float:
    """The least room in this process's group and in those above it, where Slurm sets its caps."""
    try:
        groups = [line.split(":", 2) for line in membership.read_text().splitlines()]
    except OSError:
        return math.inf
    left = math.inf
    for _, controllers, name in groups:
        if not controllers:
            top, left_in = root, _left_in_v2_group
        elif "memory" in controllers.split(","):
            top, left_in = root / "memory", _left_in_v1_group
        else:
            continue
        group = Path(name.lstrip("/"))
        for part in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # no such level, or its cap is "max"
                left = min(left, left_in(top / part))
    return left


def _left_in_v2_group(folder: Path) -> float:
    """The usage includes the file cache, which the kernel gives back on demand."""
    stat = _fields(folder / "memory.stat")
    cache = stat.get("inactive_file", 0) + stat.get("active_file", 0)
    return _number(folder / "memory.max") - _number(folder / "memory.current") + cache


def _left_in_v1_group(folder: Path) -> float:
    """The usage includes the groups below, and of the counters only the ``total_`` ones do."""
    stat = _fields(folder / "memory.stat")
    cache = stat.get("total_inactive_file", 0) + stat.get("total_active_file", 0)
    inherited = stat.get("hierarchical_memory_limit", math.inf)  # a container sees no group above
    cap = min(_number(folder / "memory.limit_in_bytes"), inherited)
    return cap - _number(folder / "memory.usage_in_bytes") + cache


def _number(path: Path) -> int:
    return int(path.read_text())


def _left_under_ulimit() -> float:
    if sys.platform == "win32":
        return math.inf
    import resource

    import psutil

    used, left = psutil.Process().memory_info(), math.inf
    data = getattr(used, "data", 0)  # macOS does not count it
    for limit, taken in (resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, data):
        if (cap := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
            left = min(left, cap - taken)
    return left
