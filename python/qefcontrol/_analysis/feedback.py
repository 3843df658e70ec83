"""The loop that a controller of any kind closes: continuous, digital, or none."""

import numpy as np

from .. import _checks
from .._checks import Array
from .._errors import ModelError, warn_accuracy
from .._linalg.discrete import stationary
from .._linalg.twofold import Twofold
from .._models.controller import Controller, as_any_controller
from .._models.digital import DigitalController
from .._models.problem import Problem
from .._models.sampled_loop import SampledLoop
from .._resources import serial_blas

_TOLERANCE = 1e-8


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


def sampled_covariance(loop: SampledLoop) -> tuple[Twofold, Array]:
    """Return the stationary covariance of the closed loop's state, and the error of each entry."""
    loop.require_stable()
    with serial_blas(loop.size):
        covariance, error = stationary(loop.step)
    spread = np.sqrt(np.abs(np.diagonal(covariance.high)))
    spread = np.where(spread > 0, spread, np.inf)
    if not (worst := (error / spread / spread[:, None]).max()) <= _TOLERANCE:
        warn_accuracy(
            f"The sampled loop is so ill-conditioned that its covariance is right only to {worst:.1e}. Realise "
            "the controller in other coordinates, or raise dt."
        )
    return covariance, error
