"""Risk-sensitive measurement-based control of linear quantum systems."""

from . import examples
from ._errors import AccuracyWarning, InadmissibleError, ModelError, UnstableError
from ._io.files import load, save
from ._models.controller import Controller
from ._models.digital import DigitalController
from ._models.model import Model
from ._models.plant import Plant
from ._models.problem import Problem
from ._models.system import System
from ._synthesis.result import Design

__all__ = [
    "AccuracyWarning",
    "Controller",
    "Design",
    "DigitalController",
    "InadmissibleError",
    "Model",
    "ModelError",
    "Plant",
    "Problem",
    "System",
    "UnstableError",
    "examples",
    "load",
    "save",
]
