"""Showing a compiled loop's progress on stderr."""

import sys
import threading
import time

import jax
from jaxtyping import Array, ArrayLike

_EVERY = 64  # Checks between two calls to the host, each of which costs as much as a small step.
_PAUSES = {True: 0.1, False: 5.0}  # Seconds between two lines, in a terminal and in a file.
_shown = threading.local()


def _show(steps: ArrayLike, most: ArrayLike, residual: ArrayLike, done: ArrayLike) -> None:
    terminal = sys.stderr.isatty()
    if done or time.monotonic() >= getattr(_shown, "at", -float("inf")) + _PAUSES[terminal]:
        _shown.at = time.monotonic()
        line = f"fixed_point: step {steps} of at most {most}, residual {residual:.1e}"
        print("\r" * terminal + line, end="" if terminal and not done else "\n", file=sys.stderr, flush=True)


def show(checks: Array, steps: Array, most: ArrayLike, residual: Array, done: Array) -> None:
    jax.lax.cond(
        done | (checks % _EVERY == 0), lambda: jax.debug.callback(_show, steps, most, residual, done), lambda: None
    )
