"""All that an executable depends on, as text. A stale one would be a silent wrong answer, so a doubt means no key."""

import dataclasses
import enum
import functools
import hashlib
import inspect
import os
import platform
import sys
import time
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib
import lineax
import numpy as np
import scipy

import monoop as mo

_IMPORTED = time.time()
_PACKAGES = "monoop", "monoop_mfg", "equinox", "lineax"  # The code of their classes is known by `surroundings`.
_CONTAINERS = tuple, list, dict, type(None)
_VARIABLES = "XLA_", "EQX_", "JAXTYPING_", "LIBTPU_"  # Of the environment. Those of JAX show in its settings.


class Foreign(Exception):
    """Something holds code that is not ours, so only tracing can tell what it computes."""


def _name(kind: type) -> str:
    known = kind.__module__.partition(".")[0] in _PACKAGES and "<locals>" not in kind.__qualname__
    if not (known or kind in _CONTAINERS):
        raise Foreign(kind)
    return f"{kind.__module__}.{kind.__qualname__}"


def described(value: Any) -> str:
    """A text that no other static argument has."""
    kind = type(value)
    if kind in (bool, int, float, str, type(None)) or isinstance(value, np.dtype | np.number | np.bool_):
        return repr(value)
    if isinstance(value, type):
        return _name(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return f"tree{described((value.node_data(), value.children()))}"
    if isinstance(value, enum.Enum):
        return f"{_name(kind)}.{value.name}"
    if isinstance(value, tuple | list):
        parts = value
    elif dataclasses.is_dataclass(value):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif kind.__module__.startswith("equinox.") and repr(value) == "Missing":  # It marks an attribute that is not set.
        parts = []
    else:
        raise Foreign(kind)
    return f"{_name(kind)}({', '.join(map(described, parts))})"


@functools.cache
def _our_code() -> str | None:
    """`None` if the files may not be the code that runs: there are none, or they have changed since it began."""
    import psutil

    digest, begun = hashlib.sha256(), min(psutil.Process().create_time(), _IMPORTED)  # A forked process is younger.
    for root in (Path(inspect.getfile(mo)).parent, Path(__file__).parents[1]):
        try:
            files = [(path.read_bytes(), path.stat(), path) for path in sorted(root.rglob("*.py"))]
        except OSError:
            return None
        if not files or any(max(status.st_mtime, status.st_ctime) > begun for _, status, _ in files):
            return None
        for text, _, path in files:
            digest.update(repr((path.relative_to(root).parts, len(text))).encode() + text)
    return digest.hexdigest()


@functools.cache
def _processor() -> list[Any]:
    """XLA uses every instruction that it finds, and splits large loops among the cores that it may use."""
    listed = Path("/proc/cpuinfo")
    lines = listed.read_text().split("\n\n")[0].splitlines() if listed.is_file() else [platform.node()]
    traits = [line for line in lines if not line.lower().startswith(("cpu mhz", "bogomips"))]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()  # pyright: ignore
    return [sys.platform, platform.machine(), platform.libc_ver(), cores, traits]


def surroundings(device: Any) -> str | None:
    """Our code, the libraries, the processor and JAX's settings."""
    if (code := _our_code()) is None:
        return None
    versions = [sys.version, *(library.__version__ for library in (jax, jaxlib, eqx, lineax, np, scipy))]  # pyright: ignore
    place = device.platform, device.client.platform_version, device.device_kind, device.id, jax.device_count()
    variables = sorted(pair for pair in os.environ.items() if pair[0].startswith(_VARIABLES))
    return repr([code, versions, _processor(), place, variables, sorted(jax.config.values.items())])
