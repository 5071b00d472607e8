"""Keeping a fit's state on disk, and refusing the state of another problem."""

import dataclasses
import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..likelihood._devices import Devices
from ._archive import read_archive, write_archive
from ._migrations import current_problem

Arrays = dict[str, Any]
KIND = "monoop checkpoint"
_PATIENCE = 50  # Saving waits this many times as long as it last took, and so costs 2 % of the time.


def signature_of(name: str, value: Any) -> dict[str, np.ndarray]:
    """A module's class, and the text and numbers in its fields, in a form that `disagreement` compares."""
    if dataclasses.is_dataclass(value):
        parts = {"class": type(value).__name__} | {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
    elif isinstance(value, dict | list | tuple):
        parts = value if isinstance(value, dict) else dict(enumerate(value))
    elif eqx.is_array_like(value) or isinstance(value, str):
        return {name: np.asarray(_plain(value))}
    else:
        return {} if value is None else {name: np.asarray(getattr(value, "__name__", type(value).__name__))}
    return {k: v for key, part in parts.items() for k, v in signature_of(f"{name}.{key}", part).items()}


def disagreement(ours: dict[str, np.ndarray], theirs: dict[str, np.ndarray]) -> str | None:
    """The first entry in which two signatures differ by more than another machine's rounding."""
    for name in ours | theirs:
        a, b = ours.get(name), theirs.get(name)
        if a is None or b is None or a.shape != b.shape or (a.dtype.kind == "U") != (b.dtype.kind == "U"):
            return name
        if not (np.array_equal(a, b) if a.dtype.kind == "U" else np.allclose(a, b, 1e-12, 0, equal_nan=True)):
            return name
    return None


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.numpy.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain(leaf: Any) -> Any:
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf


def flatten(name: str, tree: Any) -> Arrays:
    """The arrays of `tree`, numbered. A random key is kept by its bits."""
    return {f"{name}.{k}": _plain(leaf) for k, leaf in enumerate(jax.tree.leaves(eqx.filter(tree, eqx.is_array)))}


def unflatten(name: str, state: Arrays, like: Any) -> Any:
    def restored(bits: Any, leaf: Any) -> Any:
        return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(leaf)) if _is_key(leaf) else bits

    arrays, rest = eqx.partition(like, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    return eqx.combine(
        structure.unflatten([restored(state[f"{name}.{k}"], leaf) for k, leaf in enumerate(leaves)]), rest
    )


def gather_states(devices: Devices, states: Sequence[Any]) -> Arrays:
    """The solver's warm state of every instance, from the devices that hold them."""
    return flatten("states", devices.map(lambda index: jax.tree.leaves(states[index]), range(len(states))))


def scatter_states(devices: Devices, state: Arrays, like: list[Any]) -> list[Any]:
    shapes = jax.tree.map(lambda _: np.zeros(()), like)
    return [devices.place(index, z) for index, z in enumerate(unflatten("states", state, shapes))]


def read_checkpoint(path: Path) -> tuple[Arrays, Arrays]:
    """The signature of the problem, and the method's state."""
    header, arrays = read_archive(path, KIND)
    problem, state = (
        {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}
        for prefix in ("problem/", "state/")
    )
    return current_problem(header["version"], problem), state


class Begun(NamedTuple):
    """The fit whose checkpoint this is. One of an `earlier` format had neither edges nor further terms."""

    unknown: Sequence[str] = ()
    model: str = ""
    earlier: bool = False


def begun_in(path: Any) -> Begun:
    if not (isinstance(path, str | os.PathLike) and Path(path).exists()):
        return Begun()
    header, arrays = read_archive(Path(path), KIND)
    unknown = [str(value) for name, value in arrays.items() if name.startswith("problem/unknown.")]
    return Begun(unknown, str(arrays.get("problem/model.class", "")), header["version"] < 3)


class Checkpoint:
    """With no path it does nothing. Only the leading process touches the file."""

    def __init__(self, path: Any, signature: Callable[[], dict[str, np.ndarray]], devices: Devices) -> None:
        if path is not None and not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {path!r}")
        self._path, self._devices, self._due = None if path is None else Path(path), devices, 0.0
        self._signature = signature() if path is not None or devices.shared else {}
        if devices.shared:
            theirs = self._from_leader(self._signature)
            mine = {jax.process_index(): [np.array(disagreement(self._signature, theirs) or "")]}
            if name := max(str(found[0]) for found in devices.exchange(mine).values()):
                raise ValueError(f"every process must pass the same problem to invert, but {name} differs")

    def _from_leader(self, arrays: Arrays) -> Arrays:
        names, *values = self._devices.from_leader([np.array(list(arrays), str), *arrays.values()])
        return dict(zip(names.tolist(), values, strict=True))

    def _read(self, path: Path) -> Arrays:
        if not path.exists():
            if not os.access(path.parent, os.W_OK):
                raise OSError(f"cannot write the checkpoint {path}: its folder is missing or read-only")
            return {}
        stored, state = read_checkpoint(path)
        if name := disagreement(self._signature, stored):
            raise ValueError(
                f"{path} is the checkpoint of another problem: {name} differs. Delete it, or choose another path."
            )
        return state

    def load(self) -> Arrays:
        """The saved state, which is empty at a fresh start."""
        if self._path is None:
            return {}
        try:
            state = self._read(self._path) if self._devices.leads else {}
        except (ValueError, OSError) as error:
            self._from_leader({"error": np.array(str(error))})
            raise
        if "error" in (state := self._from_leader(state)):
            raise ValueError(str(state["error"]))
        return state

    def offer(self, state: Callable[[], Arrays]) -> None:
        """Save `state()`, unless the last save is too recent."""
        if self._path is None or not self._devices.from_leader([np.array(time.monotonic() >= self._due)])[0]:
            return
        start = time.monotonic()
        arrays = {f"problem/{k}": v for k, v in self._signature.items()} | {f"state/{k}": v for k, v in state().items()}
        if self._devices.leads:
            write_archive(self._path, KIND, {}, arrays, overwrite=True)
        self._due = time.monotonic() + _PATIENCE * (time.monotonic() - start)
