"""The loop that a controller of any kind closes: continuous, digital, or none."""

import numpy as np

from .. import _checks
from .._checks import Array
from .._errors import ModelError
from .._linalg.discrete import stationary
from .._linalg.lyapunov import Lyapunov, warn_if_inaccurate
from .._linalg.refinement import Refined
from .._linalg.twofold import Twofold
from .._models.controller import Controller, as_any_controller
from .._models.digital import DigitalController
from .._models.problem import Problem
from .._models.sampled_loop import SampledLoop
from .._models.system import System
from .._resources import serial_blas

# Targets for a covariance: enough for its entries, and all that can be had for combinations that cancel.
USUAL, FINEST = 1e-13, 1e-26


def checked_feedback(problem: Problem, controller: object, delay: int) -> Controller | SampledLoop:
    """Return the sampled loop of a digital controller, or a continuous controller, of order 0 for None."""
    plant = _checks.instance("problem", problem, Problem).plant
    if controller is None:
        controller = Controller(
            np.zeros((0, 0)), np.zeros((0, len(plant.C))), np.zeros((plant.E.shape[1], 0))
        )
    controller = as_any_controller("controller", controller)
    if isinstance(controller, DigitalController):
        return controller._loop(plant, delay)
    if _checks.number("delay", delay) != 0:
        raise ModelError(
            "delay counts the periods of a digital controller, but controller is not digital. Discretise it, "
            "or model the lag with actuate(delay=...)."
        )
    problem._check_controller("controller", controller)
    return controller


def command_matrix(problem: Problem, feedback: Controller | SampledLoop) -> Array:
    """Return the matrix from the closed loop's state, in which the plant's variables come first, to U."""
    if isinstance(feedback, SampledLoop):
        return feedback.closed[2]
    return np.hstack([np.zeros(problem.plant.E.T.shape), feedback.c])


def loop_covariance(loop: System | SampledLoop, target: float = USUAL) -> Refined:
    """Return the stationary covariance of the closed loop's state. It is for the caller to warn of its error.

    That of a continuous loop is refined until a correction is below `target`.
    """
    if isinstance(loop, SampledLoop):
        loop.require_stable()
        with serial_blas(loop.size):
            return stationary(loop.step)
    equations = Lyapunov(loop.A, loop.B, loop.C, loop._resolvent)
    with serial_blas(len(loop.A)):
        solution, error, change = equations.gramian(target=target)
    return Refined(
        Twofold(*map(equations.unbalanced, (solution.high, solution.low))),
        error,
        equations.unbalanced(change),
    )


def sampled_covariance(loop: SampledLoop) -> tuple[Twofold, float]:
    """Return the stationary covariance of a sampled loop and its relative error, with a warning if that is large."""
    found = loop_covariance(loop)
    warn_if_inaccurate("the covariance", found.error)
    return found.solution, found.error
