"""Sharing the instances out among devices and processes.

Instances need different numbers of solver steps, so each runs by itself on one device rather than in lockstep.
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

Results = Mapping[int, Sequence[Any]]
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
    """Compute in float64, outside any `jax.set_mesh`: a game is never split, and `Devices` places each itself."""
    with jax.enable_x64(True), jax.set_mesh(None):
        yield


class Devices:
    """Instance `k` lives on device `k` of the mesh, counted round and round. No mesh means the default device."""

    def __init__(self, mesh: Any) -> None:
        if mesh is not None and not isinstance(mesh, jax.sharding.Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")
        self._all = [None] if mesh is None else list(mesh.devices.flat)
        processes = {jax.process_index() if device is None else device.process_index for device in self._all}
        if processes not in ({jax.process_index()}, set(range(jax.process_count()))):
            raise ValueError("mesh must hold devices of this process alone, or of every process")
        self.alone, self.shared = mesh is None, len(processes) > 1
        self._settings = {name: jax.config.values[f"jax_{name}"] for name in _SETTINGS}
        self.leads = not self.shared or jax.process_index() == 0

    def _device(self, index: int) -> Any:
        return self._all[index % len(self._all)]

    def holds(self, index: int) -> bool:
        return not self.shared or self._device(index).process_index == jax.process_index()

    def place(self, index: int, tree: PyTree) -> PyTree:
        arrays, rest = eqx.partition(tree, eqx.is_array)
        return eqx.combine(jax.device_put(arrays, self._device(index)), rest) if self.holds(index) else tree

    @contextlib.contextmanager
    def using(self, index: int) -> Iterator[None]:
        """Compute in float64 on the device of this instance, and else as the caller would, in whichever thread."""
        with contextlib.ExitStack() as stack:
            device = self._device(index) if self.holds(index) else None
            for name, value in (
                self._settings | {"default_device": device or self._settings["default_device"]}
            ).items():
                stack.enter_context(getattr(jax, name)(value))
            with without_mesh():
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
        """The sum of the one array that `work` returns for each instance. Only one a device is held at a time."""
        turns = (indices[first : first + len(self._all)] for first in range(0, len(indices), len(self._all)))
        return sum(part for turn in turns for (part,) in self.map(work, turn))

    def map(self, work: Callable[[int], Sequence[Any]], indices: Iterable[Any]) -> list[Sequence[Any]]:
        """The arrays that `work` returns for each instance, wherever it lives. All processes call this together."""
        indices = [int(index) for index in indices]
        if self.alone:
            return [work(index) for index in indices]

        def shift(device: Any) -> Results:
            with self.using(self._all.index(device)):
                mine = [index for index in indices if self._device(index) == device and self.holds(index)]
                return {index: [np.asarray(array) for array in work(index)] for index in mine}

        with ThreadPoolExecutor(len(self._all)) as pool:
            results = self.exchange({k: v for part in pool.map(shift, self._all) for k, v in part.items()})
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
