"""A progress bar that appears only on long work. Work is reported to the bar of the call that it serves."""

import contextlib
import contextvars
import functools
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import numpy as np

from . import checks

_P = ParamSpec("_P")
_T = TypeVar("_T")
_DELAY = 2.0
_PART_ENTRIES = 1 << 20


class _Bar:
    """If `show` is None, it appears after two seconds, and only in a terminal or a notebook."""

    def __init__(self, show: bool | None, title: str, unit: str) -> None:
        self.unit = unit
        self._options = {"desc": title, "unit": unit, "leave": bool(show)}
        self._show, self._count = show, 0
        self._due = time.monotonic() + (0 if show else _DELAY)
        self.drawn: Any = None

    def advance(self, steps: int, total: int | None, figures: dict[str, float]) -> None:
        self._count += steps
        if self.drawn is None and self._show is not False and time.monotonic() >= self._due:
            self._show = self._show or "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
            if self._show:
                from tqdm import tqdm

                self.drawn = tqdm(**self._options, initial=self._count - steps, miniters=0)
        if self.drawn is not None:
            self.drawn.total = total or self.drawn.total
            if figures:
                texts = {name: f"{value:.8g}" for name, value in figures.items()}
                self.drawn.set_postfix(texts, refresh=False)
            self.drawn.update(steps)


_current = contextvars.ContextVar[_Bar | None]("bar", default=None)


def advance(unit: str, steps: int = 1, total: int | None = None, **figures: float) -> None:
    """Report work. A bar that counts another unit only shows that it is alive."""
    if bar := _current.get():
        bar.advance(*((steps, total) if unit == bar.unit else (0, None)), figures)


def in_parts(points: np.ndarray, entries: int) -> Iterator[np.ndarray]:
    """Yield the points, each of which needs so many matrix entries, in parts that fit in memory, and report them."""
    count = min(len(points), 1 + len(points) * entries // _PART_ENTRIES)
    for part in np.array_split(points, count):
        yield part
        advance("part")


@contextlib.contextmanager
def progress_bar(show: Any, title: str, unit: str) -> Iterator[None]:
    """Check the option `progress`, and keep a bar open. By default, a call within another uses that one's."""
    outer = _current.get()
    bar = _Bar(checks.flag("progress", show), title, unit)
    token = _current.set(outer if outer and show is None else bar)
    try:
        advance(unit, 0)
        yield
    finally:
        _current.reset(token)
        if bar.drawn is not None:
            bar.drawn.close()


def counting(unit: str) -> Callable[[Callable[_P, _T]], Callable[_P, _T]]:
    """Give a function that has the option `progress` a bar of this unit."""

    def decorate(function: Callable[_P, _T]) -> Callable[_P, _T]:
        @functools.wraps(function)
        def call(*arguments: _P.args, **options: _P.kwargs) -> _T:
            with progress_bar(options.get("progress"), function.__name__, unit):
                return function(*arguments, **options)

        return call

    return decorate
