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
from monoop_mfg.likelihood._devices import Devices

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
