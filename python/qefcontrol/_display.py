"""Short tables, as text in a terminal and as HTML in a notebook."""

import html
from collections.abc import Sequence

import numpy as np

Rows = Sequence[Sequence[object]]


class Tabular:
    """Prints as a title above the table that `_rows` returns. If `_headed`, the first row is a header."""

    _headed = False

    def _title(self) -> str:
        return type(self).__name__

    def _rows(self) -> Rows:
        raise NotImplementedError

    def __repr__(self) -> str:
        cells = [[_cell(value) for value in row] for row in self._rows()]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ("  ".join(c.ljust(w) for c, w in zip(row, widths, strict=True)).rstrip() for row in cells)
        return "\n  ".join([self._title(), *lines])

    def _repr_html_(self) -> str:
        lines = [f"<table><caption>{html.escape(self._title())}</caption>"]
        for i, row in enumerate(self._rows()):
            tags = ("th" if j == 0 or (i == 0 and self._headed) else "td" for j in range(len(row)))
            cells = (f"<{t}>{html.escape(_cell(value))}</{t}>" for t, value in zip(tags, row, strict=True))
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.10g}"
    if isinstance(value, np.ndarray):
        if value.size > 9 or value.size == 0:
            return f"array of shape {value.shape}"
        return " ".join(np.array2string(value, formatter={"all": "{:.6g}".format}, separator=", ").split())
    return "-" if value is None else str(value)
