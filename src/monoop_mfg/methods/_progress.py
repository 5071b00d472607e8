"""Saying what a fit is doing: as a bar where someone watches, and as plain lines in a file."""

import contextlib
import math
import sys
import time
from collections.abc import Iterator
from typing import Any

_PAUSE = 10.0  # The least seconds between two plain lines about steps.


class Progress:
    """It says nothing."""

    def doing(self, activity: str) -> None: ...

    def step(self, steps: int, loss: float) -> None: ...


class _Bar(Progress):
    def __init__(self, bar: Any) -> None:
        self._bar = bar

    def doing(self, activity: str) -> None:
        self._bar.set_description(f"invert: {activity}")

    def step(self, steps: int, loss: float) -> None:
        self._bar.set_postfix_str(f"loss {loss:.3g}", refresh=False)
        self._bar.update(steps - self._bar.n)


class _Lines(Progress):
    def __init__(self, total: int | None) -> None:
        self._total, self._start, self._last = total, time.monotonic(), -math.inf

    def doing(self, activity: str) -> None:
        print(f"invert: {time.monotonic() - self._start:.0f} s: {activity}", file=sys.stderr, flush=True)

    def step(self, steps: int, loss: float) -> None:
        if steps == self._total or time.monotonic() - self._last >= _PAUSE:
            self._last = time.monotonic()
            self.doing(f"step {steps}{f'/{self._total}' if self._total else ''}, loss {loss:.3g}")


@contextlib.contextmanager
def reporting(total: int | None, *, shown: bool) -> Iterator[Progress]:
    if not shown or sys.stderr is None:
        yield Progress()
    elif sys.stderr.isatty() or "ipykernel" in sys.modules:
        from tqdm.auto import tqdm

        with tqdm(total=total, desc="invert") as bar:
            yield _Bar(bar)
    else:
        yield _Lines(total)
