"""What each command does."""

import argparse
import itertools
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

from ..data._scene import from_tracks
from ..data._tracks import read_tracks
from ..forward._solve import solve
from ..inverse._fit import Fit
from ..inverse._invert import invert
from ..inverse._observations import Observations
from ..problem._game import Game
from ..problem._grid import Grid

_PICTURE, _SUMMARY, _MAP = "fit.png", "summary.txt", "mobility.npy"


def _prepare(folder: Path, overwrite: bool) -> None:
    """Fail before the fit, not after it, if the results have nowhere to go."""
    taken = [name for name in (_PICTURE, _SUMMARY, _MAP) if (folder / name).exists()]
    if taken and not overwrite:
        raise FileExistsError(f"{folder} already holds {', '.join(taken)}: choose another --out, or pass --overwrite")
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()


def _write(folder: Path, fit: Fit, lines: list[str], truth: np.ndarray | None = None) -> Fit:
    from ..plots._fit import plot_fit

    grid, loss = fit.grid, fit.history.loss
    box = " x ".join(f"[{low:.4g}, {high:.4g}]" for low, high in grid.bounds)
    lines = [
        *lines,
        f"Grid: {' x '.join(map(str, grid.shape))} cells on {box}, {grid.steps} time steps",
        f"Fit: {fit.message}" if fit.converged else f"Fit: NOT CONVERGED: {fit.message}",
        f"Loss: {loss[0]:.4g} at the start, {loss[-1]:.4g} at the end",
        f"Mobility: from {fit.mobility.min():.3g} to {fit.mobility.max():.3g}, median {np.median(fit.mobility):.3g}",
    ]
    np.save(folder / _MAP, fit.mobility)
    (folder / _SUMMARY).write_text("\n".join(lines) + "\n", encoding="utf-8")
    plot_fit(fit, truth=truth).savefig(folder / _PICTURE, dpi=100)
    print(*lines, f"Wrote {_PICTURE}, {_SUMMARY} and {_MAP} to {folder}", sep="\n")
    return fit


def demo(options: argparse.Namespace) -> Fit:
    fresh = (Path("monoop-demo" + (f"-{k}" if k > 1 else "")) for k in itertools.count(1))
    folder = options.out or next(path for path in fresh if options.overwrite or not path.exists())
    _prepare(folder, options.overwrite)
    grid, noise = Grid((32, 32), steps=16), 0.005
    x, y = grid.centres
    wave = np.sin(np.pi * x) + 0.5 * np.sin(np.pi * y)
    truth = 0.6 + 0.7 * np.exp(-((x + 0.15) ** 2 + (y - 0.15) ** 2) / 0.03) - 0.3 * np.exp(-((x - y - 0.3) ** 2) / 0.03)
    game = Game(grid, initial=1 - 0.45 * wave, target=1 + 0.45 * wave)
    with jax.enable_x64(True):
        clean = np.asarray(solve(game, truth).density)[2::2]
    seen = Observations(grid.times[2::2], clean + np.random.default_rng(0).normal(0, noise, clean.shape))
    fit = invert(game, seen, progress=sys.stderr.isatty())
    low, high = fit.interval(0.9)
    lines = [
        f"Data: {len(clean)} snapshots from a known map, with noise {noise} (estimated: {fit.noise:.2g})",
        f"Error of the map: {100 * np.linalg.norm(fit.mobility - truth) / np.linalg.norm(truth):.2f} %",
        f"The 90 % interval holds the true map in {100 * np.mean((low <= truth) & (truth <= high)):.0f} % of the cells",
    ]
    return _write(folder, fit, lines, truth)


def invert_file(options: argparse.Namespace) -> Fit:
    if options.bounds is not None and len(options.bounds) % 2:
        raise ValueError("--bounds takes two numbers an axis: XMIN XMAX YMIN YMAX")
    scene = from_tracks(
        read_tracks(options.file),
        window=options.window,
        bounds=None if options.bounds is None else np.reshape(options.bounds, (-1, 2)),
        cells=options.cells,
        steps=options.steps,
        smoothing=options.smoothing,
    )
    _prepare(options.out, options.overwrite)
    seen = scene.observations
    fit = invert(scene.game, seen, progress=sys.stderr.isatty())
    error = np.linalg.norm(fit.predict(seen.times[1:]) - seen.densities[1:]) / np.linalg.norm(seen.densities[1:])
    lines = [
        f"Data: {options.file.name}, {scene.agents} agents from time {scene.window[0]:g} to {scene.window[1]:g}",
        f"Held in place: {scene.entering} before they appear, {scene.leaving} after they vanish",
        f"Left out: {scene.absent} seen only outside the window. Moved to the box's edge: {scene.outside}",
        f"Relative error on the fitted snapshots: {error:.3f}",
    ]
    return _write(options.out, fit, lines)
