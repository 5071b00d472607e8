"""Posing a fit as it was posed when its checkpoint was made."""

import argparse
import dataclasses
import sys
from typing import Any

from ..data.scenes._scene import Scene
from ..problem._observations import Observations
from ..storage._archive import read_archive
from ..storage._checkpoint import KIND
from ._results import CHECKPOINT


def as_begun(options: argparse.Namespace) -> tuple[int | None, dict[str, Any]]:
    """Take up the checkpoint's order, and return its format and arrays. Format 1 held agents, on a round Earth."""
    if not (path := options.out / CHECKPOINT).exists():
        return None, {}
    header, arrays = read_archive(path, KIND)
    options.order = options.order or int(arrays.get("problem/game.0.grid.order", 1))
    print(f"Resuming from {path}, at order {options.order}", file=sys.stderr)
    return header["version"], arrays


def with_guessed_game(scene: Scene, index: int, arrays: dict[str, Any]) -> Scene:
    """Formats 1 and 2 imposed a film's raw ends and guessed a terminal weight. The checkpoint holds them."""
    game, seen = scene.game, scene.observations
    saved = {name: arrays.get(f"problem/game.{index}.{name}") for name in ("initial", "target", "terminal")}
    if getattr(saved["initial"], "shape", None) != game.grid.shape:
        return scene  # It is of another problem, as the fit will say.
    plain = Observations(seen.times, seen.densities, seen.mask, labels=seen.labels)
    return dataclasses.replace(scene, game=dataclasses.replace(game, **saved), observations=plain)
