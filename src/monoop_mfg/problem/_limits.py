"""Refusing at once what is too large to finish."""

import contextlib
import math
import os
from pathlib import Path

MOST_CELLS = 2**30  # Cells times steps. Indices then fit the 32-bit integers that JAX uses by default.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def machine_memory() -> float:
    """In bytes: the machine's, or its container's if that is less. Infinite if the system does not tell."""
    sizes = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_text()))
    return float(min(size for size in sizes if size > 0))


def require_memory(task: str, needed: int | float, advice: str) -> None:
    if needed > (memory := machine_memory()):
        raise MemoryError(
            f"{task} needs about {needed / 1e9:,.1f} GB of memory, "
            f"but this machine has {memory / 1e9:,.1f} GB: {advice}"
        )
