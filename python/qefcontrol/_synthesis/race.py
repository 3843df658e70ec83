"""Searches that can be paused, and a race among them that spends its steps on the most promising."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NoReturn

from .._base.errors import ModelError, UnstableError
from .result import Status
from .stabilise import NotStabilisedError
from .stage import Merit, Progress, leader

# The steps that each search is given before half of them are dropped. Those left get twice as many, and so on.
FIRST_STEPS = 2
# A finisher gives up if so many more stretches of so many steps, each as good as its last, would leave it behind.
_STRETCHES, _STRETCH = 10, 15
# A race that begins with no steps is judged by what the first ones promise, and keeps so many.
_SCREENED = 2


class Runner:
    """A search that `watch` sees all the progress of. The `ModelError` of the user's `own` search is not caught.

    Attributes:
        latest: Where it stands, unless it has failed or not begun.
        failure: Why it has found no stabilising controller.
    """

    def __init__(self, search: Iterator[Progress], watch: Callable[[Progress], None], own: bool) -> None:
        self._search, self._watch = search, watch
        self._caught = (UnstableError,) if own else (UnstableError, ModelError)
        self.latest: Progress | None = None
        self.failure: Exception | None = None

    def advance(self, steps: float = math.inf) -> Progress | None:
        """Go on by so many steps or stages, or to the end."""
        try:
            while (steps > 0 or self.latest is None) and (progress := next(self._search, None)) is not None:
                steps -= len(progress.history) > 1 or progress.admits > 0
                self.latest = progress
                self._watch(progress)
        except self._caught as error:
            self.latest, self.failure = None, error
        return self.latest

    def pursue(self, best: Merit) -> None:
        """Go on to the end, unless the cost falls too slowly to get near the best merit."""
        while (latest := self.advance(_STRETCH)) and latest.status is Status.IN_PROGRESS:
            reach, shortfall, cost = latest.merit
            pace = latest.history[-_STRETCH:][0] - cost
            if len(latest.history) >= _STRETCH and (reach, shortfall, cost - _STRETCHES * pace) > best:
                return

    def outlook(self, theta: float) -> Merit:
        """Return the merit that its next step or stage promises."""
        assert self.latest is not None
        if self.latest.admits:
            return -min(self.latest.admits, theta), 0.0, math.inf
        reach, shortfall, cost = self.latest.merit
        promise = self.latest.residual**2 if self.latest.status is Status.IN_PROGRESS else 0.0
        return reach, shortfall, cost * (1 - promise)


def race(
    finishers: Sequence[Runner], rivals: Sequence[Runner], theta: float, rtol: float, steps: int
) -> Progress:
    """Return the best end of the finishers, and of the last rival that is left."""
    left = list(rivals)
    while len(left) > 1:
        left = sorted((each for each in left if each.advance(steps)), key=lambda each: each.outlook(theta))
        left, steps = left[: (len(left) + 1) // 2 if steps else _SCREENED], max(2 * steps, 1)
    for each in left:
        each.advance()
    for each in finishers:
        each.pursue(min((rival.latest.merit for rival in left if rival.latest), default=(0.0, math.inf, 0.0)))
    # A search that was dropped can be the best after all, if the leader has come to nothing.
    runners = [*finishers, *rivals]
    while end := leader([each.latest for each in runners if each.latest], rtol):
        if end.status is not Status.IN_PROGRESS:
            return end
        next(each for each in runners if each.latest is end).advance()
    raise_failure(runners)


def raise_failure(runners: Sequence[Runner]) -> NoReturn:
    """Raise the cause for which none of the searches has an end: a fault of the input, or else the nearest miss."""
    failures = [each.failure for each in runners if each.failure]
    raise min(
        failures,
        key=lambda error: error.growth if isinstance(error, NotStabilisedError) else -math.inf,
        default=UnstableError("No start stabilises the plant, not even LQG: it is too ill-conditioned."),
    )
