"""What a solve on 1024² x 128 would need: `python benchmarks/traffic.py [section ...]`.

`plan` compiles it for virtual devices without running it, and reads XLA's program. `streaming` times a step on grids
that fit here, beside a loop that only reads and writes memory.
"""

import math
import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import monoop_mfg as mfg

import slabs
from common import apart, race, run

SHAPE, STEPS = (1024, 1024), 128
EXCHANGE = re.compile(r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute)\(")


class Compiled(Exception):
    """Carries a program out of `solve` before it runs."""


def exchanges(text):
    """The number of exchanges between devices in one step, and the bytes that a device receives in them.

    A step is the body of the counted loop that has the most. A loop without a count is taken to run once.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def within(name):
        total = np.zeros(2)
        for line in bodies[name].splitlines():
            if found := EXCHANGE.search(line):
                shapes = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", found[1])
                total += 1, sum(int(bits or 8) / 8 * math.prod(map(int, re.findall(r"\d+", s))) for bits, s in shapes)
            trips = re.search(r'known_trip_count":\{"n":"(\d+)', line)
            for called in re.findall(r"(?:body|condition|calls)=(%[\w.-]+)", line):
                total += int(trips[1] if trips else 1) * within(called)
        return total

    return max(within(name).tolist() for name in re.findall(r"body=(%[\w.-]+)[^\n]*known_trip_count", text))


def planned(devices):
    jax.config.update("jax_num_cpu_devices", devices)

    def stop(executable):
        if executable.hlo_modules()[0].name == "jit__solve":
            raise Compiled(executable)

    mesh = jax.sharding.Mesh(jax.devices(), ("space",)) if devices > 1 else None
    with mock.patch("monoop_mfg.forward._solve.require_memory"), slabs.watching(stop):
        try:
            mfg.solve(*slabs.peaked(SHAPE, STEPS), mesh=mesh)
        except Compiled as compiled:
            (executable,) = compiled.args
            return slabs.size_of(executable), *exchanges(executable.hlo_modules()[0].to_string())


def plan():
    for devices in (1, 4, 8):
        size, count, received = apart(planned, devices)
        each = f"{size / 1e9:.1f} GB each, {size * devices / STEPS / math.prod(SHAPE):.0f} bytes a cell"
        print(f"{devices} devices: {each}; in a step {count:.0f} exchanges of {received / 1e6:.0f} MB", flush=True)


def streaming():
    """The bytes that this machine moves in the time of one cell's step, with its share of the metric and the checks."""
    added = jax.jit(lambda a: jax.lax.fori_loop(0, 10, lambda k, b: b + k, a), donate_argnums=0)
    held = [jnp.ones(2**27)]

    def stream():
        held[0] = added(held[0])
        return held[0]

    for cells in (64, 128, 256):
        game, truth = slabs.peaked((cells, cells), 32)
        steps = int(mfg.solve(game, truth).steps)
        solving, moving = race(lambda: mfg.solve(game, truth), stream, rounds=3)  # noqa: B023
        each, rate = solving / steps / 32 / cells**2, 20 * held[0].nbytes / moving
        print(f"{cells}²: {steps} steps of {1e9 * each:.0f} ns a cell: {each * rate:.0f} B at {rate / 1e9:.0f} GB/s")


if __name__ == "__main__":
    run(plan, streaming)
