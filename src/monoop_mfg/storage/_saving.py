"""The format of a saved fit. `docs/running.md` describes it."""

from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..problem._game import Game
from ..problem._grid import Grid
from ..problem._observations import from_numbers, numbers
from ..unknowns._spread import Spread
from ._archive import read_archive, write_archive

_KIND = "monoop fit"
_PLAIN = ("converged", "message", "unknown", "congestion", "noise")
_MAPS = ("mobility", "potential", "final_mobility", "best_mobility")
_GAME = ("initial", "target", "entropy", "terminal", "potential", "walls", "congestion", "source", "diffusion")


def _model_arrays(model: Any) -> dict[str, Any]:
    if isinstance(model, dict):
        return model
    leaves = jax.tree.leaves_with_path(eqx.filter(model, eqx.is_inexact_array))
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _rebuilt(like: Any, arrays: dict[str, np.ndarray]) -> Any:
    have, want = ({name: a.shape for name, a in found.items()} for found in (_model_arrays(like), arrays))
    if have != want:
        raise ValueError(f"like must have the saved model's arrays, {want}, but has {have}")
    parameters, rest = eqx.partition(like, eqx.is_inexact_array)
    return eqx.combine(jax.tree.structure(parameters).unflatten([arrays[name] for name in have]), rest)


def write_fit(path: Path, fit: dict[str, Any], overwrite: bool) -> None:
    groups = {
        "": {name: fit[name] for name in _MAPS},
        "history/": {name: fit["history"][name] for name in fit["history"].dtype.names},
        "deviation/": fit["_deviations"],
        **{f"spread/{name}/": vars(spread) | {"periodic": None} for name, spread in fit["_spreads"].items()},
        "model/": _model_arrays(fit["model"]),
        "predicted/": fit["_densities"],
        "velocities/": fit["_velocities"],
    }
    instances = []
    for index, (game, seen) in enumerate(zip(fit["games"], fit["observations"], strict=True)):
        groups[f"game/{index}/"] = {name: getattr(game, name) for name in _GAME}
        groups[f"observations/{index}/"] = numbers(seen)
        grid = {name: getattr(game.grid, name) for name in ("shape", "steps", "bounds", "horizon", "order", "periodic")}
        instances.append({"grid": grid, "labels": seen.labels})
    arrays = {f"{group}{name}": a for group, members in groups.items() for name, a in members.items() if a is not None}
    header = {name: fit[name] for name in _PLAIN} | {"instances": instances, "diffusion": fit["diffusion"]}
    write_archive(path, _KIND, header, arrays, overwrite=overwrite)


def read_fit(path: Path, like: Any) -> dict[str, Any]:
    header, arrays = read_archive(path, _KIND)

    def group(prefix: str) -> dict[str, Any]:
        return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}

    try:
        instances, history = list(enumerate(header["instances"])), group("history/")
        fit = {name: header[name] for name in _PLAIN} | {name: arrays[name] for name in _MAPS if name != "potential"}
        grids = [Grid(**each["grid"]) for _, each in instances]  # One of format 1 has the defaults: order 1, and sides.
        spreads = {name: parts for name in header["unknown"] if (parts := group(f"spread/{name}/"))}
        fit |= {
            "diffusion": header.get("diffusion"),
            "potential": arrays.get("potential"),
            "unknown": tuple(header["unknown"]),
            "history": np.rec.fromarrays(list(history.values()), [(name, a.dtype) for name, a in history.items()]),
            "games": [Game(grid, **group(f"game/{k}/")) for k, grid in enumerate(grids)],
            "observations": [from_numbers(group(f"observations/{k}/"), each["labels"]) for k, each in instances],
            "_deviations": group("deviation/"),
            "_spreads": {name: Spread(**parts, periodic=grids[0].periodic) for name, parts in spreads.items()},
            "_densities": {int(index): density for index, density in group("predicted/").items()},
            "_velocities": {int(index): velocity for index, velocity in group("velocities/").items()},
        }
    except (LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: its contents are not those of a fit ({error!r})") from error
    return fit | {"model": (group("model/") or None) if like is None else _rebuilt(like, group("model/"))}
