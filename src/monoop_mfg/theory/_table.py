"""Every statement of the paper, on the game and on a random programme."""

import inspect
from collections.abc import Iterator

import numpy as np

import monoop as mo

from ..game._game import Game
from ..problem._checks import as_count, require_positive
from ..problem._grid import Grid
from ._case import paper_case

_DIRECTIONAL = ("semidifferentiability", "trivial_kernel", "grouped_decay")


def small_game(*, degenerate: bool = False) -> mo.verify.paper.Case:
    """Six cells and three steps. If the game is symmetric, nothing pushes across the middle, which is degenerate."""
    grid = Grid((6,), 3)
    (x,) = grid.centres
    if degenerate:
        return paper_case(Game(grid, 1 + 0.5 * np.cos(6 * x), 1 + x**2, 0.05, 0.5), 0.8 + x**2)
    return paper_case(Game(grid, 1 + 0.5 * np.sin(3 * x + 1), 1 + x, 0.05, 0.5), 0.8 + 0.5 * x)


def statement_table(seed: int, step: float, only: list[str] | None) -> Iterator[tuple[str, str, mo.verify.Report]]:
    """Each problem's name, statement's name and report. Directional stability is checked at degenerate solutions."""
    statements, programme = (
        {check.__name__: check for check in mo.verify.paper.STATEMENTS},
        mo.verify.paper.random_programme,
    )
    if unknown := set(only or ()) - set(statements):
        raise ValueError(f"there is no statement {min(unknown)!r}: choose from {', '.join(statements)}")
    require_positive("step", step)
    settings, cases = {"key": as_count("seed", seed, 0), "step": step}, {}
    for name in only or statements:
        check, degenerate = statements[name], name in _DIRECTIONAL
        if degenerate not in cases:
            cases[degenerate] = {
                "game": small_game(degenerate=degenerate),
                "programme": programme(seed, degenerate=2 * degenerate),
            }
        options = {key: value for key, value in settings.items() if key in inspect.signature(check).parameters}
        for problem, case in cases[degenerate].items():
            yield "degenerate " * degenerate + problem, name, check(case, **options)
