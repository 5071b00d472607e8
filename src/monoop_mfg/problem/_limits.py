"""Refusing at once what is too large to finish."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

MOST_CELLS = 2**30  # Cells times steps. Indices then fit the 32-bit integers that JAX uses by default.
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}  # By controller: of version 2, and of version 1.


def _group_limits() -> Iterator[int]:
    """Those of this process's cgroup and of all above it. A container may show only the upper ones."""
    lines = ["0::/", "0:memory:/"]
    with contextlib.suppress(OSError):
        lines += _OWN_GROUPS.read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines if line.count(":") >= 2):
        for controller in _LIMIT_FILES.keys() & controllers.split(","):
            own = PurePosixPath(group.lstrip("/"))
            for folder in (own, *own.parents):
                with contextlib.suppress(ValueError, OSError):
                    yield int((_GROUPS / controller / folder / _LIMIT_FILES[controller]).read_text())


def machine_memory() -> float:
    """In bytes: the least of the machine's, its cgroup's, and what `ulimit -v` leaves to this process."""
    import psutil

    sizes = [math.inf, psutil.virtual_memory().total, *_group_limits()]
    with contextlib.suppress(ImportError):  # Windows has no such limit.
        import resource

        if (most := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            sizes.append(max(most - psutil.Process().memory_info().vms, 1))
    return float(min(size for size in sizes if size > 0))


def require_memory(task: str, needed: int | float, advice: str) -> None:
    if needed > (memory := machine_memory()):
        raise MemoryError(
            f"{task} needs about {needed / 1e9:,.1f} GB of memory, "
            f"but this machine has {memory / 1e9:,.1f} GB: {advice}"
        )
