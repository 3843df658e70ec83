"""Format version 1: the names under which `save` stores each kind of object, and the way back."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _checks
from .._errors import ModelError
from .._models.controller import Controller
from .._models.plant import Plant
from .._models.problem import Problem
from .._models.system import System
from .._synthesis.result import Design
from .fields import Fields
from .variables import MAX_SIDE, check_shape

VERSION = 1
KINDS = {"plant": Plant, "problem": Problem, "system": System, "controller": Controller, "design": Design}

Saveable = Plant | Problem | System | Controller | Design
Tree = dict[str, Any]

# No name is `format`, `version` or `error`: loaded into MATLAB, those would hide its functions.
_VERSION_NAME, _KIND_NAME = "qefcontrol_format", "qefcontrol_kind"
_MATRICES = {Plant: ("A", "B", "C", "D", "E", "ccr"), System: ("A", "B", "C"), Controller: ("a", "b", "c")}


def kind_of(obj: object) -> str:
    """Return the name of an object's kind."""
    for name, kind in KINDS.items():
        if isinstance(obj, kind):
            return name
    raise ModelError(
        f"obj must be a Plant, Problem, System, Controller or Design, but is a {type(obj).__name__}."
    )


def to_tree(obj: Saveable) -> Tree:
    """Return nested dictionaries of arrays, numbers and strings."""
    return {_VERSION_NAME: VERSION, _KIND_NAME: kind_of(obj), **_contents(obj)}


def is_saved(fields: Fields) -> bool:
    """Return whether `save` wrote the file, and refuse a version that this release does not know."""
    if not fields.has(_VERSION_NAME):
        return False
    version = fields.number(_VERSION_NAME)
    if version != VERSION:
        advice = "Upgrade qefcontrol." if version > VERSION else "The file is damaged."
        raise ModelError(
            f"The format version is {version:g}, but this release reads version {VERSION}. {advice}"
        )
    return True


def restore(fields: Fields) -> Saveable:
    """Return the object that `to_tree` took apart."""
    kind = _checks.choice(_KIND_NAME, fields.text(_KIND_NAME), list(KINDS))
    builders: dict[str, Callable[[Fields], Saveable]] = {"problem": _problem, "design": _design}
    return builders[kind](fields) if kind in builders else _from_matrices(KINDS[kind], fields)


def _contents(obj: Saveable) -> Tree:
    if isinstance(obj, Design):
        return {
            "theta": float(obj.theta),
            "rate": float(obj.rate),
            "rate_error": float(obj.error),
            "residual": float(obj.residual),
            "converged": bool(obj.converged),
            "evaluations": int(obj.evaluations),
            "message": obj.message,
            "history": np.asarray(obj.history, dtype=np.float64),
            "angles": np.asarray(obj.angles, dtype=np.float64),
            "controller": _contents(obj.controller),
            "problem": _contents(obj.problem),
        }
    names = ("S", "K") if isinstance(obj, Problem) else _MATRICES[KINDS[kind_of(obj)]]
    matrices = {name: getattr(obj, name) for name in names}
    for matrix in matrices.values():
        check_shape(matrix.shape, MAX_SIDE)
    return {"plant": _contents(obj.plant), **matrices} if isinstance(obj, Problem) else matrices


def _from_matrices(kind: type, fields: Fields) -> Any:
    return kind(*map(fields.matrix, _MATRICES[kind]))


def _problem(fields: Fields) -> Problem:
    return Problem(_from_matrices(Plant, fields.struct("plant")), fields.matrix("S"), fields.matrix("K"))


def _design(fields: Fields) -> Design:
    problem = _problem(fields.struct("problem"))
    controller = _from_matrices(Controller, fields.struct("controller"))
    problem._check_controller("controller", controller)
    return Design(
        problem=problem,
        theta=_checks.number("theta", fields.number("theta"), low=0.0),
        controller=controller,
        rate=fields.number("rate"),
        error=fields.number("rate_error"),
        residual=fields.number("residual"),
        converged=bool(fields.number("converged")),
        history=fields.vector("history"),
        evaluations=int(_checks.number("evaluations", fields.number("evaluations"), low=0.0)),
        message=fields.text("message"),
        angles=fields.vector("angles"),
    )
