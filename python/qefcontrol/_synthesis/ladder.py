"""Grows a controller order by order, so that a higher order never ends above a lower one.

Each rung is the best of the rung below, of a truncated Riccati controller, and of the two rungs below with a new pole
or a new pair. A rung does not depend on the order that was asked for.
"""

import contextlib
import dataclasses
import functools
import itertools
import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.errors import InadmissibleError, ModelError, UnstableError
from .._base.resources import serial_blas
from .chart import can_chart
from .classical import Gains
from .driver import Driver
from .methods import descent_for
from .minimax import Optimiser, Plants, first_objective, optimiser_over
from .objective import Objective, Variables
from .plant_modes import plant_poles
from .result import Status
from .scatter import far_flung, scattered
from .seeds import Seeds
from .stabilise import NotStabilisedError
from .stage import Progress, better, leader
from .starts import Start, Starts, StartSet, later_sets

_log = logging.getLogger("qefcontrol")

# Up to this order a truncation is too often in a poor basin to be trusted.
_LOW_ORDER = 8
# Above that order, rungs are added towards a reduced one while a controller has at most so many free parameters.
_MOST_PARAMETERS = 48
# A reduced order that comes this near to the full one has nothing to gain from a better basin.
_NEAR_FULL = 1e-3
# A rung hands on the plants on which it does within this share of its worst.
_ACTIVE = 0.01
# From so many states on, a trial takes tens of milliseconds, and not every start can be followed up.
_LARGE = 80
# There, a new pair is still grown from a rung that has reached this share of θ.
_NEAR_MISS = 0.1


def optimise(
    plants: Plants, theta: float, driver: Driver, given: Start | None, warm: bool = False
) -> Progress:
    """Return the best controller of the driver's order. A `warm` start competes with the Riccati controllers."""
    objective = first_objective(plants, theta, driver.options)
    optimiser = optimiser_over(plants, driver.options)
    if objective.demands:
        _check_size(objective, driver.options.order)
    free = _optimise(optimiser, objective.free, driver, given, warm)
    if not objective.demands or free.failed:
        return free
    # Where no requirement binds, the design without them stands.
    start = Start("the design without requirements", free.point.variables)
    small = len(objective.problems[0].plant.A) < _LARGE
    return _either(
        lambda: optimiser(objective, functools.partial(_from, driver, start)),
        lambda: _optimise(optimiser, objective, driver, given, warm),
        lambda end: (
            end.status is Status.CONVERGED
            and (end.point.value <= (1 + _NEAR_FULL) * free.point.value or not (small or given))
        ),
        driver.options.rtol,
    )


def _from(driver: Driver, start: Start, objective: Objective, last: Start | None, rtol: float) -> Progress:
    return driver.best(objective, later_sets(objective, last or start), rtol)


def _check_size(objective: Objective, order: int) -> None:
    plant = objective.problems[0].plant
    gains = Gains(*plant._no_feedback(*np.zeros(order)))
    if not can_chart(Variables(gains, np.zeros(len(plant.C) * bool(objective.detectors)))):
        raise ModelError(
            f"require cannot be followed at order {order} with {len(plant.C)} measurements and {plant.E.shape[1]} "
            "actuators: a step along its constraints would have too many variables. Lower order."
        )


def _optimise(
    optimiser: Optimiser, objective: Objective, driver: Driver, given: Start | None, warm: bool
) -> Progress:
    options = driver.options
    starts, plant = Starts(objective.free, options), objective.problems[0].plant

    def solve(objective: Objective, last: Start | None, rtol: float) -> Progress:
        sets = starts.sets(objective, given, warm) if last is None else later_sets(objective, last)
        return driver.best(objective, sets, rtol)

    def climb() -> Progress:
        starts.check_stabilisable()
        rungs = _MOST_PARAMETERS // (len(plant.C) + plant.E.shape[1]) if options.order < len(plant.A) else 0
        top = min(options.order, max(_LOW_ORDER, rungs))
        with serial_blas():
            seeds = Seeds(objective.problems[0], options.threads)
            return _Ladder(optimiser, objective, driver, starts, seeds).climb(top)

    descend = functools.partial(optimiser, objective, solve)
    low = options.order <= min(_LOW_ORDER, len(plant.A) - 1)
    if low and not given and options.starts == 1 and options.method == "newton":
        # Only on a large plant does the ladder leave out a truncation that would have to be stabilised.
        return _either(climb, descend, lambda end: len(plant.A) < _LARGE or _is_feasible(end), options.rtol)
    return _either(
        descend, climb, lambda end: _is_sound(end, driver, starts, given is not None), options.rtol
    )


def _either(
    first: Callable[[], Progress],
    second: Callable[[], Progress],
    suffices: Callable[[Progress], bool],
    rtol: float,
) -> Progress:
    """Return the end of the first work if that suffices, and else the better of both. If both fail, raise."""
    ends, failures = [], []
    for work in (first, second):
        try:
            ends.append(work())
        except (UnstableError, InadmissibleError) as error:
            failures.append(error)
        if ends and work is first and suffices(ends[0]):
            break
    if (end := leader(ends, rtol)) is None:
        raise failures[0]
    return end


def _is_sound(end: Progress, driver: Driver, starts: Starts, given: bool) -> bool:
    """Return whether a search from the usual starts leaves no cause to pay for the lower orders."""
    order, full = driver.options.order, len(end.objective.problems[0].plant.A)
    if end.status is Status.MAX_ITERATIONS:
        return True
    if end.status is not Status.CONVERGED:
        return False
    if given or order >= full:
        return True
    if order <= _LOW_ORDER:
        return False
    quiet = Driver(driver.options, descent_for("newton", full), driver.room)
    with contextlib.suppress(UnstableError):
        bound = quiet.best(end.objective.free, [StartSet(starts.riccati(full))], _NEAR_FULL / 10)
        return end.point.value <= (1 + _NEAR_FULL) * bound.point.value < np.inf
    return False


def _is_feasible(end: Progress | None) -> bool:
    return end is not None and not end.failed


class _Rung(NamedTuple):
    """The best controller up to some order, if there is one, and what can be grown from it for the first time."""

    end: Progress | None
    fresh: Variables | None


class _Grown(NamedTuple):
    """Starts with new poles: those that race, and those that begin too far behind for that, and run to their end."""

    rivals: list[Start]
    finishers: list[Start]


@dataclasses.dataclass
class _Ladder:
    optimiser: Optimiser
    nominal: Objective
    driver: Driver
    starts: Starts
    seeds: Seeds

    def climb(self, top: int) -> Progress:
        """Return the rung of the order `top` or, if the driver's order is higher, a descent from there."""
        if self._thrifty and self.nominal.parameters:
            with contextlib.suppress(UnstableError, InadmissibleError):
                if end := self._from_nominal(top):
                    return end
        return self._ends(top)[-1]

    def _from_nominal(self, top: int) -> Progress | None:
        """Search a family at the top order alone. No lower order can do better on it than on its nominal plant."""
        alone = optimiser_over(self.nominal.problems[0], self.driver.options)
        *lower, found = dataclasses.replace(self, optimiser=alone)._ends(top)
        if found.failed:
            return found
        start = Start("the nominal design", found.point.variables)
        end = self.optimiser(self.nominal, functools.partial(_from, self.driver, start))
        leads = all(each is found or end.merit <= each.merit for each in lower)
        return end if leads and not end.failed else None

    def _ends(self, top: int) -> list[Progress]:
        """Return the best end up to each order that has one."""
        ends: list[Progress] = []
        empty = Gains(*self.nominal.problems[0].plant._no_feedback())
        second, below = _Rung(None, None), _Rung(None, Variables(empty, self.starts.angles))
        failure: Exception = UnstableError("No start stabilises the plant.")
        for order in sorted({*range(1, top + 1), self.driver.options.order}):
            try:
                found = self._rung(order, below.end, self._grown(below, second))
            except (UnstableError, InadmissibleError) as error:
                found, failure = None, error
            end = better(below.end, found, self.driver.options.rtol)
            _log.debug("Order %d ends at %s.", order, end and (end.merit, end.status.name, end.origin))
            fresh = None if end is below.end else end.point.variables
            if end is None and isinstance(failure, NotStabilisedError):
                fresh = failure.nearest
            second, below = below, _Rung(end, fresh)
            ends += [end] if end else []
        if not ends:
            raise failure
        return ends

    def _grown(self, below: _Rung, second: _Rung) -> _Grown:
        """Return the rung below with a new pole, and the second below with a new pair."""
        poles, pairs = list(self.seeds.with_pole(below.fresh)), list(self.seeds.with_pair(second.fresh))
        if not self._thrifty or _is_feasible(second.end):
            return _Grown([*poles, *pairs], [])
        # What grows from an infeasible rung needs a continuation of its own.
        if not _is_feasible(below.end):
            return _Grown([*poles[:1], *pairs[:2]], [])
        hopeful = second.end is None or second.end.reached >= _NEAR_MISS * self.nominal.theta
        return _Grown(poles, pairs[:1] if hopeful else [])

    def _rung(self, order: int, below: Progress | None, grown: _Grown) -> Progress:
        driver = dataclasses.replace(self.driver, descent=descent_for("sliding", order))

        def solve(objective: Objective, last: Start | None, rtol: float) -> Progress:
            if last is not None:
                with contextlib.suppress(UnstableError):
                    end = driver.best(objective, later_sets(objective, last), rtol)
                    if below is None or end.merit <= below.merit:
                        return end
            if self._thrifty:
                return self._screened(driver, objective, order, below, grown, rtol)
            truncation = StartSet(self.starts.riccati(order), 2, descent=descent_for("newton", order))
            rivals = [*grown.rivals, *self._drawn(objective, order, needy=below is None)]
            return _either(
                lambda: driver.race(objective, [StartSet([each]) for each in rivals], rtol, [truncation]),
                lambda: driver.race(objective, self._last_hopes(objective, order), rtol),
                lambda end: _is_feasible(end) or _is_feasible(below),
                rtol,
            )

        return self.optimiser(self._objective(below), solve)

    @property
    def _thrifty(self) -> bool:
        return len(self.nominal.problems[0].plant.A) >= _LARGE

    def _screened(
        self,
        driver: Driver,
        objective: Objective,
        order: int,
        below: Progress | None,
        grown: _Grown,
        rtol: float,
    ) -> Progress:
        """Race only what needs no stabilisation, unless nothing else has stabilised the plant."""
        cuts = list(itertools.islice(self.starts.outlined.riccati(order), 1))
        if below is not None or plant_poles(objective.problems[0], objective.threads).real.max() < 0:
            cuts = [each for each in cuts if objective.factor(each.variables)]
        rivals = [StartSet([each]) for each in (*cuts, *grown.rivals)]
        finishers = [StartSet([each]) for each in grown.finishers]
        return driver.race(objective, rivals, rtol, finishers, first_steps=0 if _is_feasible(below) else 1)

    @property
    def _guide(self) -> Start | None:
        return next(self.starts.riccati(len(self.nominal.problems[0].plant.A)), None)

    def _drawn(self, objective: Objective, order: int, needy: bool) -> list[Start]:
        guide = self._guide
        return scattered(objective, guide, self.seeds.frequencies, order, needy) if guide else []

    def _last_hopes(self, objective: Objective, order: int) -> list[StartSet]:
        guide = self._guide
        draws = far_flung(objective, guide, self.seeds.frequencies, order) if guide else []
        return [StartSet([each]) for each in draws]

    def _objective(self, below: Progress | None) -> Objective:
        """Return the objective with the plants of a family that have limited the rung below."""
        if below is None or below.objective.problems is self.nominal.problems:
            return self.nominal
        objective, values = below.objective, [trial.value for trial in below.point.trials]
        kept = [0, below.limiting, *(i for i, v in enumerate(values) if v >= (1 - _ACTIVE) * max(values))]
        return objective.with_plants(sorted(set(kept))).replace(demands=self.nominal.demands)
