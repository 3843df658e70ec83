"""Timing by turns. Nothing here imports the library, so that it serves another copy too."""

import itertools
import math
import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

# A side repeats its work for so many seconds, and then the next has its turn.
TURN = 0.05
# Each item is one run. What it takes to make the item is not timed.
Runs = Iterator[Callable[[], Any]]


class Timing(NamedTuple):
    """The times of some runs and the last result. If the work was `stopped`, the time is a lower bound."""

    times: list[float]
    result: Any = None
    stopped: bool = False

    @property
    def seconds(self) -> float:
        """The median. Unlike the least time, it does not favour the side that fits in more runs."""
        return statistics.median(self.times)

    def then(self, later: "Timing") -> "Timing":
        return later._replace(times=self.times + later.times)


def turn(runs: Runs, seconds: float = TURN) -> Timing:
    """Time one run, and more until `seconds` have passed."""
    times, began = [], time.perf_counter()
    while not times or time.perf_counter() - began < seconds:
        run = next(runs)
        start = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - start)
    return Timing(times, result)


def side(run: Callable[[], Any]) -> Callable[[], Timing]:
    """Return a side for `race` whose runs need no preparation."""
    return lambda: turn(itertools.repeat(run))


def race(*sides: Callable[[], Timing], seconds: float, first: list[Timing] | None = None) -> list[Timing]:
    """Let the sides take turns, so that a slow spell hits them alike, while another round fits in `seconds`.

    `first` is the first round, if that has been run already.
    """
    timings = first or [each() for each in sides]
    while not any(timing.stopped for timing in timings):
        spent = sum(sum(timing.times) for timing in timings)
        if spent + sum(max(timing.seconds, TURN) for timing in timings) > seconds:
            break
        timings = [timing.then(each()) for timing, each in zip(timings, sides, strict=True)]
    return timings


def peak_memory() -> float:
    """Return this process's peak resident memory in MB, on Linux. Unlike getrusage's, it is not inherited."""
    status = Path("/proc/self/status")
    return (
        float(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6 if status.exists() else math.nan
    )
