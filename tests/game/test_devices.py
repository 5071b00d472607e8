"""Several devices and several processes give the one-device result."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import monoop_mfg as mfg
from monoop_mfg.compiled._fences import fenced
from monoop_mfg.likelihood._devices import Devices

import slabs
from files.samples import MIXED, invert

SCRIPT = """
import sys, jax
folder, method, devices, processes, index, port = *sys.argv[1:3], *map(int, sys.argv[3:])
jax.config.update("jax_num_cpu_devices", devices)
jax.config.update("jax_disable_most_optimizations", True)
if processes > 1:
    jax.distributed.initialize(f"127.0.0.1:{port}", processes, index, coordinator_bind_address=f"127.0.0.1:{port}")
from files.samples import MIXED, invert
from monoop_mfg.likelihood._devices import Devices

placed, place = set(), Devices.place
def noted(devices, index, tree):
    tree = place(devices, index, tree)
    placed.update(leaf.device for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return tree
Devices.place = noted

mesh = jax.sharding.Mesh(jax.devices(), ("instances",))
for turn in ("fresh", "resumed"):
    with jax.set_mesh(mesh if turn == "fresh" else None):
        fit = invert(method, game=MIXED, mesh=mesh, checkpoint=f"{folder}/state")
    fit.save(f"{folder}/{turn}-{index}")
assert placed == set(jax.local_devices()) and len(placed) == devices
if processes == 1:
    placed.clear()
    with jax.default_device(jax.devices()[1]):
        invert(method, game=MIXED)
    assert placed == {jax.devices()[1]}
else:
    try:
        invert(method, game=MIXED, mesh=mesh, seed=index)
    except ValueError as error:
        assert "seed differs" in str(error)
    else:
        sys.exit("two different problems were fitted as one")
"""


@pytest.mark.filterwarnings("ignore:invert. the loss had not levelled off")
@pytest.mark.slow
@pytest.mark.parametrize("method", ["descent", "search"])
@pytest.mark.parametrize(("devices", "processes"), [(2, 1), (1, 2)])
def test_a_mesh_gives_the_one_device_result(method, devices, processes, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    # A proxy must not take the loopback traffic.
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    commands = [
        [sys.executable, "-c", SCRIPT, *map(str, (tmp_path, method, devices, processes, k, port))]
        for k in range(processes)
    ]
    running = [subprocess.Popen(command, cwd=Path(__file__).parents[1], env=environment) for command in commands]
    try:
        alone = invert(method, game=MIXED)
        assert [process.wait(600) for process in running] == [0] * processes
    finally:
        for process in running:
            process.kill()
    for fit in (mfg.load(tmp_path / f"{turn}-{k}") for turn in ("fresh", "resumed") for k in range(processes)):
        np.testing.assert_allclose(fit.history.loss, alone.history.loss, rtol=1e-9)
        np.testing.assert_allclose([fit.mobility, fit.potential], [alone.mobility, alone.potential], rtol=1e-8)


def test_the_callers_settings_hold_in_every_thread():
    def seen(_):
        return [[jax.config.values[f"jax_{name}"] for name in ("default_device", "default_matmul_precision")]]

    mesh, (device, *_) = jax.sharding.Mesh(jax.devices(), ("instances",)), jax.devices()
    with jax.default_device(device), jax.default_matmul_precision("float32"):
        found = Devices(None).together(seen, [0, 1], small=True), Devices(mesh).map(seen, [0, 1])
    assert [list(each[0]) for both in found for each in both] == [[device, "float32"]] * 4


@pytest.mark.slow
@pytest.mark.parametrize("task", ["solve", "invert"])
def test_one_game_in_slabs_has_the_one_device_answer(task, tmp_path):
    one, four, two = (slabs.measured(task, "small", *layout, tmp_path) for layout in slabs.LAYOUTS.values())
    for split in (four, two):
        np.testing.assert_allclose(split["answer"], one["answer"], rtol={"solve": 1e-9, "invert": 1e-4}[task])
    assert four["memory"] < 0.5 * one["memory"]  # On so small a grid, the rims count.


TEAMS = """
import sys, dataclasses, jax, numpy as np
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
import pytest, monoop_mfg as mfg
from files.samples import MIXED, X, invert

mesh = jax.make_mesh((2, 2), ("instances", "space"))
alone = invert("descent", game=MIXED)
for turn in ("fresh", "resumed"):
    fit = invert("descent", game=MIXED, mesh=mesh, checkpoint=sys.argv[1])
    np.testing.assert_allclose(fit.mobility, alone.mobility, rtol=1e-8)

def loss(mobility, mesh=None):
    return (mfg.solve(MIXED[1], mobility, mesh=mesh).density ** 2).sum()

np.testing.assert_allclose(jax.jit(jax.grad(lambda c: loss(c, mesh)))(1 + X), jax.grad(loss)(1 + X), rtol=1e-6)
with jax.set_mesh(mesh):
    density = mfg.solve(MIXED[1], 1 + X, mesh=mesh).density
assert [shard.data.shape for shard in density.addressable_shards] == [(4, 2)] * 4
odd = mfg.Game(mfg.Grid((7,), 2), np.ones(7), np.ones(7))
with pytest.raises(ValueError, match="multiple of 4"):
    mfg.solve(odd, 1.0, mesh=mesh)
with pytest.raises(ValueError, match="multiple of 2"):
    mfg.invert(odd, mfg.Observations([1.0], np.ones((1, 7))), mesh=mesh)
"""


@pytest.mark.slow
def test_slabs_go_with_several_games_gradients_and_checkpoints(tmp_path):
    subprocess.run([sys.executable, "-c", TEAMS, tmp_path / "state"], cwd=Path(__file__).parents[1], check=True)


def test_a_mesh_must_be_one():
    with pytest.raises(TypeError, match="mesh must be"):
        mfg.solve(MIXED[0], 1.0, mesh=jax.devices())


def test_an_empty_exchange_follows_each_loop_that_exchanges():
    """It reads a result that the loop writes, which here is the second."""
    text = """%body (a: (f32[2], s32[])) -> (f32[2], s32[]) {
  %sum.1 = s32[] all-reduce(%get-tuple-element.1), to_apply=%add
  ROOT %tuple.1 = (f32[2]{0}, s32[]) tuple(%get-tuple-element.0, %sum.1)
}
%quiet (a: (s32[])) -> (s32[]) {
  ROOT %tuple.2 = (s32[]) tuple(%add.1)
}
ENTRY %main () -> s32[] {
  %while.1 = (f32[2]{0}, s32[]) while(%tuple.3), condition=%more, body=%body
  %while.2 = (s32[]) while(%tuple.4), condition=%more, body=%quiet
}"""
    lines = fenced(text).splitlines()
    assert [line for line in lines if "%while.1." not in line] == text.splitlines()
    assert lines[9].endswith("= s32[] get-tuple-element(%while.1), index=1")
    assert "collective-permute(%while.1.done)" in lines[10]


@pytest.mark.slow
def test_two_processes_do_not_wait_for_each_other_on_a_grid_whose_kernels_run_at_once(tmp_path):
    one, two = (slabs.measured("invert", "threaded", processes, 1, tmp_path) for processes in (1, 2))
    np.testing.assert_allclose(two["answer"], one["answer"], rtol=2e-3)
