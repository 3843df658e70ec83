"""Times against the size of the plant, with a panel for each family."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from .cases import Case
from .timing import Timing

OURS = "qefcontrol"


@dataclass
class Curves:
    """For each family and each side, the time at each n, and whether that is only a lower bound."""

    points: dict[str, dict[str, dict[int, tuple[float, bool]]]] = field(
        default_factory=lambda: defaultdict(lambda: defaultdict(dict))
    )

    def add(self, side: str, case: Case, timing: Timing, unit: float = 1.0) -> None:
        self.points[case.family][side][case.n] = timing.seconds / unit, timing.stopped

    def draw(self, path: Path, quantity: str) -> None:
        """Save the picture, unless nothing was timed."""
        if not self.points:
            return
        from matplotlib.figure import Figure

        canvas = Figure(figsize=(1 + 2.5 * len(self.points), 3.6), layout="constrained")
        [panels] = canvas.subplots(1, len(self.points), sharey=True, squeeze=False)
        names = list(dict.fromkeys([OURS, *(name for sides in self.points.values() for name in sides)]))
        legend = {}
        for axes, (family, sides) in zip(panels, self.points.items(), strict=True):
            for name, points in sides.items():
                sizes, times, stopped = np.array([(n, *points[n]) for n in sorted(points)]).T
                style = {"color": f"C{names.index(name)}", "markersize": 4}
                [legend[name]] = axes.loglog(sizes, times, "o-" if name == OURS else "s--", **style)
                if stopped.any():
                    bounds = sizes[stopped > 0], times[stopped > 0]
                    [legend["stopped: a lower bound"]] = axes.loglog(
                        *bounds, "k^", fillstyle="none", markersize=9
                    )
            ticks = sorted({n for points in sides.values() for n in points})
            axes.set_xticks(ticks, map(str, ticks), fontsize="small")
            axes.set_xticks([], minor=True)
            axes.set(title=family, xlabel="plant variables n")
            axes.grid(alpha=0.3)
        panels[0].set_ylabel(quantity)
        canvas.legend(legend.values(), legend, loc="outside lower center", ncols=len(legend), frameon=False)
        path.parent.mkdir(parents=True, exist_ok=True)
        canvas.savefig(path, dpi=110)
