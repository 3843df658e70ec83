"""Decide whether a page still shows what its example prints."""

import re
from decimal import Decimal

# A design's rate is reproducible to about 1e-6. The minimum is flat, so its other figures are only to about 1e-2.
RTOL = 0.02

_NUMBER = re.compile(r"(?<![\w.])([-+]?\d+\.?\d*(?:e[-+]?\d+)?)")
# These depend on rounding, and so on the instruction set, the threads and the versions of NumPy and SciPy.
# The slowest pole of a designed loop can belong to a state of the controller that hardly affects the rate.
_ROWS = (
    "error|(?:realizability )?residual|iterations|evaluations|nodes|plants|plants tried|message|decay rate"
)
_IRREPRODUCIBLE = re.compile(rf"± *\S+|^ +(?:{_ROWS})  .*", re.MULTILINE)


def agree(shown: str, printed: str) -> bool:
    """Return whether two outputs have the same words, and the same numbers to `RTOL` or to their last digit."""
    first, second = (_NUMBER.split(_IRREPRODUCIBLE.sub("…", text)) for text in (shown, printed))
    words = [["".join(part.split()) for part in parts[::2]] for parts in (first, second)]
    return words[0] == words[1] and all(map(_close, first[1::2], second[1::2], words[0][1:]))


def _close(first: str, second: str, following: str) -> bool:
    x, y = Decimal(first), Decimal(second)
    if abs(x - y) <= Decimal(RTOL) * max(abs(x), abs(y)):
        return True
    # A value at the edge between two roundings may go either way, but a count is not rounded.
    last_digit = min(int(x.as_tuple().exponent), int(y.as_tuple().exponent))
    rounded = last_digit != 0 or following.startswith("%")
    return rounded and abs(x - y) <= Decimal(10) ** last_digit
