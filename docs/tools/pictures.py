"""Save a figure, and decide whether a saved one still shows what its example draws.

Pixels change with matplotlib's version and the fonts. So each file also carries an outline of its figure, which is
compared instead: the labels, the view, and where each labelled curve lies in the view.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from PIL import Image

from . import outputs

# A share of the view's width or height.
_TOLERANCE = 0.04


def save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=110, metadata={"Software": None, "Outline": json.dumps(_outline(figure))})


def agree(figure: Figure, path: Path) -> bool:
    """Return whether the file that `save` wrote shows this figure."""
    with Image.open(path) as image:
        saved = json.loads(image.info["Outline"])
    drawn = _outline(figure)
    return len(saved) == len(drawn) and all(map(_same_axes, saved, drawn))


def _same_axes(saved: dict[str, Any], drawn: dict[str, Any]) -> bool:
    views = np.array([saved["view"], drawn["view"]])
    return bool(
        outputs.agree(saved["words"], drawn["words"])
        and np.all(abs(views[0] - views[1]) <= _TOLERANCE * abs(views[0, 1] - views[0, 0]))
        and len(saved["curves"]) == len(drawn["curves"])
        and np.allclose(saved["curves"], drawn["curves"], rtol=0, atol=_TOLERANCE)
    )


def _outline(figure: Figure) -> list[dict[str, Any]]:
    return [
        {
            "words": " | ".join(
                [ax.get_title(), ax.get_xlabel(), ax.get_ylabel(), *ax.get_legend_handles_labels()[1]]
            ),
            # Its lower left and upper right corners, after a logarithm if the axis has one.
            "view": ax.transScale.transform(np.transpose([ax.get_xlim(), ax.get_ylim()])).tolist(),
            "curves": [_place(ax, line) for line in ax.lines if not str(line.get_label()).startswith("_")],
        }
        for ax in figure.axes
        # A colour bar can span differences that are below a design's tolerance.
        if ax.get_label() != "<colorbar>"
    ]


def _place(ax: Axes, line: Line2D) -> list[float]:
    """Return the corners of the box around the visible part of a curve, as shares of the view."""
    points = (line.get_transform() - ax.transAxes).transform(line.get_xydata())
    points = points[np.isfinite(points).all(axis=1)].clip(0, 1)
    return [*points.min(axis=0, initial=1).round(3), *points.max(axis=0, initial=0).round(3)]
