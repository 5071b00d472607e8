"""The folder of results."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ..game._game import parameters
from ..inverse._fit import Fit, export_of, subject
from ..plots._subject import Subject
from ..problem._files import atomically
from ..storage._export import write_csv, write_netcdf
from ..unknowns._layers import PREFIX

_FIT, _SUMMARY, _PICTURE, _FILM = "fit.npz", "summary.txt", "fit.png", "fit.gif"
_MAPS = {"map.nc": write_netcdf, "map.csv": write_csv}
_ALL = _FIT, _SUMMARY, _PICTURE, _FILM, *_MAPS
CHECKPOINT = "checkpoint.npz"


def prepare(folder: Path, overwrite: bool) -> None:
    """Fail before the fit, not after it, if the results have nowhere to go."""
    taken = [name for name in _ALL if (folder / name).exists()]
    if taken and not overwrite:
        raise FileExistsError(f"{folder} already holds {', '.join(taken)}: choose another --out, or pass --overwrite")
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()


def _findings(fit: Fit) -> list[str]:
    loss, game = fit.history.loss, fit.games[0]
    numbers = [each for each in parameters(game).values() if each.spec.range and np.size(each.value) == 1]
    known = [f"{each.name} {each.value:.3g}" for each in numbers if each.value and each.name not in fit.unknown]
    lines = [
        f"Game: {', '.join(known) or 'no weight is known'}; unknown: {', '.join(fit.unknown)}",
        f"Fit: {fit.message}" if fit.converged else f"Fit: NOT CONVERGED: {fit.message}",
        f"Loss: {loss[0]:.4g} at the start, {loss[-1]:.4g} at the end",
    ]
    if game.grid.order == 1:
        lines.append("At order 1 the grid's error goes into the map, and the interval does not allow for it")
    for key, value in (pair for pair in fit._all().items() if not pair[0].startswith(PREFIX)):  # A study gives those.
        title = key.replace("/", " of game ").capitalize()
        if np.ndim(value):
            lines.append(f"{title}: from {value.min():.3g} to {value.max():.3g}, median {np.median(value):.3g}")
        else:
            low, high = fit._interval(key, 0.9)
            lines.append(f"{title}: {value:.3g}, with the 90 % interval {low:.3g} to {high:.3g}")
    return lines


def write(
    folder: Path, fit: Fit, lines: list[str], overwrite: bool, *, truth: Any = None, drawn: Subject | None = None
) -> int:
    """Write and print the results, and return the exit code."""
    from ..plots._fit import plot_fit

    fit.save(folder / _FIT, overwrite=overwrite)
    summary = "\n".join([*lines, *_findings(fit)])
    with atomically(folder / _SUMMARY, overwrite=overwrite) as scratch:
        scratch.write_text(summary + "\n", encoding="utf-8", errors="replace")
    for name, writer in _MAPS.items():
        with atomically(folder / name, overwrite=overwrite) as scratch:
            writer(scratch, export_of(fit, summary=summary))
    with atomically(folder / _PICTURE, overwrite=overwrite) as scratch:
        plot_fit(drawn or subject(fit), truth).savefig(scratch, dpi=100)
    fit.animate(folder / _FILM, overwrite=overwrite)
    print(summary, f"Wrote {', '.join(_ALL)} to {folder}", sep="\n")
    return 0 if fit.converged else 3
