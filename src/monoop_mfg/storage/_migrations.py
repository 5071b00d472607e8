"""What files of earlier formats hold, in the terms of the present ones."""

from typing import Any

import numpy as np

Arrays = dict[str, Any]


def current_fit(header: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """A grid that lacks an order or periodic sides has the defaults, and so needs nothing here."""
    if header["version"] >= 3:
        return header, arrays
    # Formats 1 and 2 knew three unknowns beside the mobility, and kept the spread of a number as that of a flat map.
    given = {"potential": arrays.get("potential")} | {name: header.get(name) for name in ("congestion", "diffusion")}
    arrays = arrays | {f"estimate/{name}": np.asarray(value) for name, value in given.items() if value is not None}
    shape = arrays["mobility"].shape
    periodic = np.broadcast_to(header["instances"][0]["grid"].get("periodic", False), len(shape))
    for name in (name for name in header["unknown"] if f"spread/{name}/factor" in arrays):
        parts = {"periodic": periodic, "shape": np.array(shape)}
        if not arrays[f"deviation/{name}"].ndim:
            parts = {"periodic": np.array([False]), "shape": np.array([1]), "tail": np.zeros(1)}
        arrays |= {f"spread/{name}/{part}": value for part, value in parts.items()}
    instances = [each | {"terms": []} for each in header["instances"]]
    added = ["potential"] * ("potential" in header["unknown"])
    return header | {"instances": instances, "added": added, "doubts": []}, arrays


def current_problem(version: int, problem: Arrays) -> Arrays:
    """The signature of a checkpoint."""
    if version == 1:  # Every grid was of order 1, for which there is no correction to turn off.
        problem |= {
            name.removesuffix("steps") + "order": np.array(1) for name in problem if name.endswith(".grid.steps")
        }
        problem |= {"method.correct": np.array(True)} if problem.get("method.class") == "GaussNewton" else {}
    closed = {
        name.replace(".grid.shape.", ".grid.periodic."): np.array(False) for name in problem if ".grid.shape." in name
    }
    return closed | problem
