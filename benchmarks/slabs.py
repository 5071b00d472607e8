"""One game on several devices: `python benchmarks/slabs.py [section ...]`.

Each run is a fresh set of processes with virtual CPU devices, which share the machine's cores and so gain no time.
The memory is XLA's own count for one device, of the arguments, results and temporaries of the largest program.
"""

import os
import socket
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import monoop_mfg as mfg

import suite
from common import RESULTS, clock, run

GRIDS = {"plane": ((128, 128), 32), "volume": ((48, 48, 48), 16), "small": ((16, 8), 4), "threaded": ((64, 64), 16)}
LAYOUTS = {"one device": (1, 1), "four devices": (1, 4), "two processes": (2, 1)}  # Processes, and devices in each.
NOISE = 0.05
PATIENCE = 3600  # Seconds, after which the processes are taken to wait for each other.


def peaked(shape, steps):
    """Two peaks on a background, and a map with a slow band between them."""
    grid = mfg.Grid(shape, steps, order=2)
    ends = [0.3 + 4 * np.exp(-np.sum((grid.centres - side) ** 2, 0) / 0.04) for side in (-0.2, 0.2)]
    return mfg.Game(grid, *ends, 0.01, 0.1), 1 - 0.5 * suite.band(grid.centres[0] + 0.2 * grid.centres[1], 0.1)


def watching(look):
    """Within the block, `look` is shown each executable as it is compiled."""
    from jax._src import compiler

    def watched(*arguments, compile_=compiler.backend_compile_and_load, **options):
        look(executable := compile_(*arguments, **options))
        return executable

    return mock.patch.object(compiler, "backend_compile_and_load", watched)


def size_of(executable):
    stats = executable.get_compiled_memory_stats()
    return stats.argument_size_in_bytes + stats.output_size_in_bytes + stats.temp_size_in_bytes


def with_memory(work):
    """What `work` returns, and the bytes on one device of the largest program that it compiles."""
    sizes = [0]
    with watching(lambda executable: sizes.append(size_of(executable))):
        return work(), max(sizes)


def one_process(folder, task, name, processes, devices, index, port):
    jax.config.update("jax_num_cpu_devices", devices)
    if processes > 1:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(address, processes, index, coordinator_bind_address=address)
    from jax.experimental.multihost_utils import process_allgather

    game, truth = peaked(*GRIDS[name])
    mesh = jax.sharding.Mesh(jax.devices(), ("space",)) if processes * devices > 1 else None

    def work():
        if task == "solve":
            density = mfg.solve(game, truth, mesh=mesh).density
            return process_allgather(density, tiled=True) if processes > 1 else np.asarray(density)
        seen = suite.observe(np.load(Path(folder) / f"slabs-solve-{name}-1-1.npz")["answer"][::2], NOISE)
        return mfg.invert(game, seen, mesh=mesh, progress=False).mobility

    seconds, (answer, memory) = clock(lambda: with_memory(work))
    if not index:
        np.savez(
            Path(folder) / f"slabs-{task}-{name}-{processes}-{devices}", answer=answer, memory=memory, time=seconds
        )


def measured(task, name, processes, devices, folder=RESULTS):
    """The answer, the memory and the time. A fit's data are the densities on one device, with noise."""
    if not (path := Path(folder) / f"slabs-{task}-{name}-{processes}-{devices}.npz").exists():
        path.parent.mkdir(exist_ok=True)
        if task == "invert":
            measured("solve", name, 1, 1, folder)
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        # A proxy must not take the loopback traffic.
        environment = {key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")}
        calls = [(str(folder), task, name, processes, devices, index, port) for index in range(processes)]
        commands = [[sys.executable, "-c", f"import slabs; slabs.one_process{call!r}"] for call in calls]
        running = [subprocess.Popen(each, cwd=Path(__file__).parent, env=environment) for each in commands]
        try:
            if any(process.wait(PATIENCE) for process in running):
                raise RuntimeError(f"{task} failed on {processes} processes of {devices} devices")
        finally:
            for process in running:
                process.kill()
    return dict(np.load(path))


def compare(task, name):
    one = measured(task, name, 1, 1)
    for label, layout in LAYOUTS.items():
        own = measured(task, name, *layout)
        gap, share = np.abs(own["answer"] - one["answer"]).max() / one["answer"].max(), own["memory"] / one["memory"]
        size = f"{own['memory'] / 1e6:.0f} MB a device, or {share:.2f}"
        print(f"{name}, {label}: off by {gap:.0e}; {size}; first call {own['time']:.0f} s", flush=True)


def solve():
    for name in ("plane", "volume"):
        compare("solve", name)


def invert():
    for name in ("plane", "volume"):
        compare("invert", name)


if __name__ == "__main__":
    run(solve, invert)
