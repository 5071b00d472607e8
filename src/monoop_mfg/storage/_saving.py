"""The format of a saved fit. `docs/running.md` describes it."""

from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..game._game import SPECS, Game
from ..problem._grid import Grid
from ..problem._observations import from_numbers, numbers
from ..terms._base import AbstractTerm
from ..unknowns._components import AnySpread, Mixed
from ..unknowns._spread import Spread
from ._archive import read_archive, write_archive
from ._migrations import current_fit
from ._terms import Record, record_of, with_code, with_records

LEVEL = "common factor"  # The key of the spread that a study has taken out of the mobility's.
_KIND = "monoop fit"
_PLAIN = ("converged", "message", "unknown", "noise", "doubts")
_MAPS = ("final_mobility", "best_mobility")
_SPREAD = ("support", "factor", "tail", "periodic", "shape")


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


def _spread_arrays(spread: AnySpread) -> dict[str, Any]:
    if isinstance(spread, Spread):
        return vars(spread)
    parts = {f"{k}/{name}": array for k, part in enumerate(spread.parts) for name, array in vars(part).items()}
    return parts | {"mixing": spread.mixing, "leading": np.array(spread.leading)}


def write_fit(path: Path, fit: dict[str, Any], overwrite: bool) -> None:
    groups = {
        "": {name: fit[name] for name in _MAPS} | {"mobility": fit["mobility"]},
        "estimate/": {key: value for key, value in fit["estimates"].items() if key != "mobility"},
        "end/": fit["_ends"],
        "history/": {name: fit["history"][name] for name in fit["history"].dtype.names},
        "deviation/": fit["_deviations"],
        **{f"spread/{key}/": _spread_arrays(spread) for key, spread in fit["_spreads"].items()},
        "model/": _model_arrays(fit["model"]),
        "predicted/": fit["_densities"],
        "velocities/": fit["_velocities"],
    }
    instances = []
    for index, (game, seen) in enumerate(zip(fit["games"], fit["observations"], strict=True)):
        groups[f"game/{index}/"] = {name: getattr(game, name) for name in SPECS}
        groups[f"observations/{index}/"] = numbers(seen)
        records = [record_of(term, game) for term in game.terms]
        groups |= {f"term/{index}/{place}/": record.arrays for place, record in enumerate(records)}
        grid = {name: getattr(game.grid, name) for name in ("shape", "steps", "bounds", "horizon", "order", "periodic")}
        terms = [{"kind": record.kind, "sample": record.sample} for record in records]
        instances.append({"grid": grid, "labels": seen.labels, "terms": terms})
    arrays = {f"{group}{name}": a for group, members in groups.items() for name, a in members.items() if a is not None}
    header = {name: fit[name] for name in _PLAIN} | {"instances": instances, "added": fit["_added"]}
    write_archive(path, _KIND, header, arrays, overwrite=overwrite)


def read_fit(path: Path, like: Any, terms: tuple[AbstractTerm, ...]) -> dict[str, Any]:
    header, arrays = read_archive(path, _KIND)

    def group(prefix: str) -> dict[str, Any]:
        return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}

    def spread(key: str) -> Any:
        if (mixing := arrays.get(f"spread/{key}/mixing")) is not None:
            return Mixed(
                [spread(f"{key}/{k}") for k in range(len(mixing))], mixing, int(arrays[f"spread/{key}/leading"])
            )
        *parts, periodic, shape = (arrays[f"spread/{key}/{part}"] for part in _SPREAD)
        return Spread(*parts, tuple(periodic.tolist()), tuple(shape.tolist()))  # pyright: ignore

    def records(index: int, instance: dict[str, Any]) -> list[Record]:
        return [Record(**each, arrays=group(f"term/{index}/{place}/")) for place, each in enumerate(instance["terms"])]

    try:
        header, arrays = current_fit(header, arrays)
        instances, history = list(enumerate(header["instances"])), group("history/")
        games = [
            with_records(Game(Grid(**each["grid"]), **group(f"game/{k}/")), records(k, each)) for k, each in instances
        ]
        fit = {name: header[name] for name in _PLAIN} | {name: arrays[name] for name in _MAPS}
        fit |= {
            "estimates": {"mobility": arrays["mobility"]} | group("estimate/"),
            "unknown": tuple(header["unknown"]),
            "doubts": tuple(header["doubts"]),
            "history": np.rec.fromarrays(list(history.values()), [(name, a.dtype) for name, a in history.items()]),
            "observations": [from_numbers(group(f"observations/{k}/"), each["labels"]) for k, each in instances],
            "_added": tuple(header["added"]),
            "_ends": group("end/"),
            "_deviations": group("deviation/"),
            "_spreads": {key: spread(key) for key in (*group("deviation/"), LEVEL) if group(f"spread/{key}/")},
            "_densities": {int(index): density for index, density in group("predicted/").items()},
            "_velocities": {int(index): velocity for index, velocity in group("velocities/").items()},
        }
    except (LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: its contents are not those of a fit ({error!r})") from error
    model = (group("model/") or None) if like is None else _rebuilt(like, group("model/"))
    return fit | {"games": with_code(games, terms), "model": model}
