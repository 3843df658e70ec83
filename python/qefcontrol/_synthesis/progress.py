"""A progress bar that appears only on long work."""

import sys
import time
from typing import Any

_DELAY = 2.0


class Bar:
    """Counts steps. If `show` is None, it appears after two seconds, and only in a terminal or a notebook."""

    def __init__(self, show: bool | None, title: str, unit: str, total: int | None = None) -> None:
        self._options = {"desc": title, "unit": unit, "total": total, "leave": bool(show)}
        self._show, self._count = show, 0
        self._due = time.monotonic() + (0 if show else _DELAY)
        self._bar: Any = None

    def advance(self, steps: int = 1, **figures: float) -> None:
        self._count += steps
        if self._bar is None and self._show is not False and time.monotonic() >= self._due:
            self._show = (
                self._show or "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
            )
            if self._show:
                from tqdm import tqdm

                self._bar = tqdm(**self._options, initial=self._count - steps)
        if self._bar is not None:
            self._bar.set_postfix({name: f"{value:.8g}" for name, value in figures.items()}, refresh=False)
            self._bar.update(steps)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
