"""Sharing the instances out among devices and processes. A team is one device, or those along a mesh's axis of space.

Instances need different numbers of solver steps, so each runs by itself on one team rather than in lockstep.
Their results are small. Every process gets all of them and adds them up in one order, so all take the same steps.
"""

import contextlib
import io
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..compiled._sharding import on_host, own_share, require_mesh, split_over

Results = Mapping[int, Sequence[Any]]
SPACE = "space"  # The name of the axis of a mesh along which a game is split.
_MOST_THREADS = 8  # Each holds a workspace.
# JAX's settings that a `with` block changes, which it does for one thread only.
_SETTINGS = (
    "default_device",
    "default_matmul_precision",
    "default_prng_impl",
    "debug_nans",
    "debug_infs",
    "disable_jit",
)


@contextlib.contextmanager
def without_mesh() -> Iterator[None]:
    """Compute in float64, outside any `jax.set_mesh`: `Devices` places each game itself."""
    with jax.enable_x64(True), jax.set_mesh(None):
        yield


def _teams(mesh: Any) -> list[tuple[Any, ...]]:
    if mesh is None:
        return [(None,)]
    if SPACE not in mesh.axis_names:
        return [(device,) for device in mesh.devices.flat]
    return list(map(tuple, np.moveaxis(mesh.devices, mesh.axis_names.index(SPACE), -1).reshape(-1, mesh.shape[SPACE])))


class Devices:
    """Instance `k` lives on team `k` of the mesh, counted round and round. No mesh means the default device."""

    def __init__(self, mesh: Any) -> None:
        require_mesh(mesh)
        self._teams = _teams(mesh)
        self.slabs = len(self._teams[0])
        processes = {jax.process_index()} if mesh is None else {device.process_index for device in mesh.devices.flat}
        if processes not in ({jax.process_index()}, set(range(jax.process_count()))):
            raise ValueError("mesh must hold devices of this process alone, or of every process")
        self.alone, self.shared = mesh is None, len(processes) > 1
        self._settings = {name: jax.config.values[f"jax_{name}"] for name in _SETTINGS}
        self.leads = not self.shared or jax.process_index() == 0

    def _team(self, index: int) -> tuple[Any, ...]:
        return self._teams[index % len(self._teams)]

    def share(self, index: int) -> float:
        """How much of this instance the process holds."""
        return own_share(self._team(index))

    def holds(self, index: int) -> bool:
        return self.share(index) > 0

    def place(self, index: int, tree: PyTree) -> PyTree:
        """What is for several devices stays on the host, until a program hands out its slabs."""
        arrays, rest = eqx.partition(tree, eqx.is_array)
        if self.slabs > 1:
            return eqx.combine(jax.device_get(arrays), rest)
        return eqx.combine(jax.device_put(arrays, self._team(index)[0]), rest) if self.holds(index) else tree

    @contextlib.contextmanager
    def using(self, index: int) -> Iterator[None]:
        """Compute in float64 on the team of this instance, and else as the caller would, in whichever thread."""
        with contextlib.ExitStack() as stack:
            device = next((each for each in self._team(index) if own_share([each])), None)
            for name, value in (
                self._settings | {"default_device": device or self._settings["default_device"]}
            ).items():
                stack.enter_context(getattr(jax, name)(value))
            team = jax.sharding.Mesh(np.array(self._team(index)), (SPACE,)) if self.slabs > 1 else None
            with without_mesh(), split_over(team):
                yield

    def together(self, work: Callable[[Any], Any], jobs: Iterable[Any], *, small: bool) -> list[Any]:
        """Do the jobs of this process. `small` ones would leave a CPU's cores idle, so several run at once."""
        if not (small and self.alone and jax.default_backend() == "cpu"):
            return list(map(work, jobs))

        def in_thread(job: Any) -> Any:
            with self.using(0):
                return work(job)

        with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
            return list(pool.map(in_thread, jobs))

    @contextlib.contextmanager
    def meanwhile(self, jobs: Sequence[Callable[[], Any]]) -> Iterator[None]:
        """Do jobs that only save time later, in one other thread. Those not begun when the block ends are dropped."""

        def in_thread(job: Callable[[], Any]) -> None:
            with self.using(0):
                job()

        pool = ThreadPoolExecutor(1)
        try:
            for job in jobs if self.alone else ():
                pool.submit(in_thread, job)
            yield
        finally:
            pool.shutdown(cancel_futures=True)

    def total(self, work: Callable[[int], Sequence[Any]], indices: Sequence[int]) -> Any:
        """The sum of the one array that `work` returns for each instance. Only one a team is held at a time."""
        turns = (indices[first : first + len(self._teams)] for first in range(0, len(indices), len(self._teams)))
        return sum(part for turn in turns for (part,) in self.map(work, turn))

    def map(self, work: Callable[[int], Sequence[Any]], indices: Iterable[Any]) -> list[Sequence[Any]]:
        """The arrays that `work` returns for each instance, wherever it lives. All processes call this together."""
        indices = [int(index) for index in indices]
        if self.alone:
            return [work(index) for index in indices]

        def shift(team: int) -> Results:
            with self.using(team):
                mine = [index for index in indices if index % len(self._teams) == team and self.holds(index)]
                return {index: [np.asarray(on_host(array)) for array in work(index)] for index in mine}

        with ThreadPoolExecutor(len(self._teams)) as pool:
            results = {k: v for part in pool.map(shift, range(len(self._teams))) for k, v in part.items()}
        # All processes of a team have its results, and that of its first device passes them on.
        results = self.exchange({k: v for k, v in results.items() if own_share(self._team(k)[:1])})
        return [results[index] for index in indices]

    def exchange(self, mine: Results) -> Results:
        """The union of what the processes bring."""
        if not self.shared:
            return mine
        from jax.experimental.multihost_utils import process_allgather

        arrays: Any = {f"{key}-{k}": array for key, result in mine.items() for k, array in enumerate(result)}
        np.savez(buffer := io.BytesIO(), **arrays)
        sizes, message = process_allgather(np.array(buffer.tell())), np.frombuffer(buffer.getvalue(), np.uint8)
        padded = np.pad(message, (0, 2 ** int(sizes.max()).bit_length() - len(message)))  # Few sizes to compile for.
        everyone = {}
        for size, received in zip(sizes, process_allgather(padded), strict=True):
            for name, array in np.load(io.BytesIO(received[:size].tobytes())).items():
                everyone.setdefault(int(name.split("-")[0]), []).append(array)
        return everyone

    def from_leader(self, arrays: Sequence[Any]) -> Sequence[Any]:
        return self.exchange({0: arrays} if self.leads else {}).get(0, [])
