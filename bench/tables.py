"""Markdown tables, and ratios that may be lower bounds."""

import statistics
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .timing import Timing


class Ratio(NamedTuple):
    """A peer's time over the library's. It is a lower `bound` if the peer did not finish."""

    value: float
    bound: bool = False

    @classmethod
    def of(cls, theirs: Timing, ours: Timing) -> "Ratio":
        return cls(theirs.seconds / ours.seconds, theirs.stopped)

    def __str__(self) -> str:
        return f"{'over ' * self.bound}{figure(self.value)}×"


def summary(ratios: Sequence[Ratio]) -> tuple[int, Ratio, Ratio]:
    """Return the count, the geometric mean and the least. One lower bound makes the mean a lower bound."""
    mean = statistics.geometric_mean(ratio.value for ratio in ratios)
    return len(ratios), Ratio(mean, any(ratio.bound for ratio in ratios)), min(ratios)


def summarise(groups: dict[str, list[Ratio]]) -> None:
    """Print the summary of each group that has ratios."""
    if rows := [(name, *summary(ratios)) for name, ratios in groups.items() if ratios]:
        table("In summary", ("ratios", "count", "geometric mean", "least"), rows)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n{'| --- ' * len(header)}|", flush=True)
    for row in rows:
        cells = (figure(cell) if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def figure(value: float) -> str:
    size = abs(value)
    return f"{value:,.0f}" if size >= 100 else f"{value:.3g}" if size >= 1e-3 or size == 0 else f"{value:.0e}"


def duration(timing: Timing, unit: float = 1.0) -> str:
    return "over " * timing.stopped + figure(timing.seconds / unit)
