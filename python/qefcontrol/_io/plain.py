"""Recognition of a model among the named matrices that another program saved."""

import contextlib
import re
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from .._base import checks
from .._base.checks import Array
from .._base.errors import ModelError
from .._filters.controller import Controller
from .._filters.digital import DigitalController
from .._models.plant import Plant
from .._models.problem import Problem
from .._models.system import System
from .advice import Advice
from .fields import Fields
from .variables import ARRAY, STRUCT

_NEEDS = {
    "system": "A, B, C",
    "plant": "A, B, C, D, E or R, M, N, D",
    "problem": "a plant and S, K",
    "controller": "a, b, c",
    "digital_controller": "a, b, c, and dt or Ts",
}
_Model = System | Plant | Problem | Controller | DigitalController
_SAMPLE_TIMES = ("Ts", "dt", "ts", "tsam")


class _Match(NamedTuple):
    """A set of names that makes a model: `form` is "ABC", "abc", "ABCDE", "RMND" or "plant", a struct."""

    kind: str
    form: str
    fields: Fields

    @property
    def names(self) -> list[str]:
        names = ["plant"] if self.form == "plant" else list(self.form)
        if self.form in ("ABCDE", "RMND") and self.fields.has("ccr"):
            names.append("ccr")
        return [self.fields.full(name) for name in names + ["S", "K"] * (self.kind == "problem")]


def recognize(top: Fields, kind: str | None, classical: bool, advice: Advice) -> _Model:
    """Return the model, of this `kind` if one is given, that lies inside the fewest structs."""
    level, searched = [top], []
    while level:
        matches = [match for fields in level for match in _matches(fields, kind)]
        if matches:
            return _build(_settle(matches, advice), classical, advice)
        searched += level
        level = [inner for fields in level for inner in fields.structs()]
    raise ModelError(_nothing_found(searched, kind))


def _matches(fields: Fields, kind: str | None) -> list[_Match]:
    plant_kind = "problem" if fields.has("S", "K") and kind != "plant" else "plant"
    matches = [_Match(plant_kind, form, fields) for form in ("ABCDE", "RMND") if fields.has(*form)]
    if fields.has(*"ABC"):
        system = _Match("system", "ABC", fields)
        # A plant's D has full rank and a system's is zero, so D tells them apart.
        if kind == "system" or not matches or (kind is None and _vanishes(fields, "D")):
            matches = [system]
    if fields.holds("plant", STRUCT) and plant_kind == "problem":
        matches.append(_Match("problem", "plant", fields))
    if kind == "digital_controller" and fields.has(*"abc") and any(map(fields.has, _SAMPLE_TIMES)):
        matches.append(_Match(kind, "abc", fields))
    if fields.has(*"abc"):
        matches.append(_Match("controller", "abc", fields))
    return [match for match in matches if kind in (None, match.kind)]


def _settle(matches: list[_Match], advice: Advice) -> _Match:
    """Return the only match. A workspace may hold one plant in both forms, or use R, M, N for other things."""
    first = matches[0]
    if len(matches) == 1:
        return first
    if [match.form for match in matches] == ["ABCDE", "RMND"] and first.fields is matches[1].fields:
        try:
            from_energy = _plant(matches[1], Advice())
        except ModelError:
            return first
        if _agree(_plant(first, Advice()), from_energy):
            return first
    found = " and ".join(f"a {match.kind} ({', '.join(match.names)})" for match in matches[:3])
    found += f" and {len(matches) - 3} more" * (len(matches) > 3)
    if len({match.kind for match in matches}) == len(matches):
        options = " or ".join(advice.kind(match.kind) for match in matches)
    else:
        example = [".".join(first.fields.path)] if first.fields is not matches[1].fields else first.names
        options = f"variables, as in {advice.variables(example)}"
    raise ModelError(f"The file is ambiguous: it holds {found}. Choose with {options}.")


def _build(match: _Match, classical: bool, advice: Advice) -> _Model:
    fields = match.fields
    if match.kind == "digital_controller":
        return _digital(match, advice)
    advice.cautions += _looks_discrete(match, advice)
    if match.kind == "plant":
        return _plant(match, advice)
    if match.kind == "problem":
        plant = _plant(match, advice)
        S = _turned(fields.matrix("S"), 1, len(plant.A))
        K = fields.matrix("K")
        return Problem(plant, S, _turned(K, 0, len(S)) if S.ndim == 2 else K)
    matrices = list(_matrices(match).values())
    feedthrough = "D" if match.kind == "system" else "d"
    drop = f"To leave it out, pass {advice.variables(match.names)}."
    if not _vanishes(fields, feedthrough):
        hint = " A plant has a D, but needs E too." if match.kind == "system" and not fields.has("E") else ""
        raise ModelError(
            f"{fields.full(feedthrough)} is not zero, but a {match.kind} has no feedthrough: white noise "
            f"would pass straight to its output.{hint} {drop}"
        )
    order = _explicit_order(match, matrices[0], drop)
    if match.kind == "controller":
        return Controller(*matrices)
    if classical:
        return System.classical(*matrices)
    columns = checks.matrix(fields.full("B"), matrices[1], order, why="a row for each state").shape[1]
    if columns % 2:
        raise ModelError(
            f"{fields.full('B')} has {columns} columns, but needs an even number: two quadratures a field. "
            f"For classical noise, pass {advice.classical}."
        )
    return System(*matrices)


def _explicit_order(match: _Match, drift: Array, remedy: str) -> int:
    """Return the number of states, unless the model is a descriptor model."""
    fields = match.fields
    first, second, mass = ("A", "B", "E") if match.kind == "system" else ("a", "b", "e")
    order = len(checks.square(fields.full(first), drift))
    E = np.atleast_2d(fields.matrix(mass)) if fields.holds(mass, ARRAY) else np.eye(order)
    if E.shape == (order, order) and not np.array_equal(E, np.eye(order)):
        raise ModelError(
            f"{fields.full(mass)} is square and not the identity, as in a descriptor model. Save "
            f"{mass}\\{first} and {mass}\\{second} as {first} and {second}. {remedy}"
        )
    return order


def _digital(match: _Match, advice: Advice) -> DigitalController:
    fields = match.fields
    shaped = Controller(*_matrices(match).values())
    period, *others = filter(fields.has, _SAMPLE_TIMES)
    choice = advice.variables(match.names + [fields.full(name) for name in ("d", period) if fields.has(name)])
    _explicit_order(match, shaped.a, f"To leave it out, pass {choice}.")
    if any(not np.array_equal(fields.matrix(name), fields.matrix(period)) for name in others):
        advice.cautions.append(
            f"{period} is taken as the period, but {others[0]} differs. Choose, as in {choice}."
        )
    d = fields.matrix("d") if fields.has("d") else np.zeros((len(shaped.c), shaped.b.shape[1]))
    d = _turned(d, 0, len(shaped.c))
    return DigitalController(shaped.a, shaped.b, shaped.c, d, fields.number(period))


def _plant(match: _Match, advice: Advice) -> Plant:
    fields = match.fields
    if match.form == "plant":
        return cast(Plant, recognize(fields.struct("plant"), "plant", False, advice))
    ccr: Array | None = fields.matrix("ccr") if fields.has("ccr") else None
    ccr = None if ccr is None or ccr.size == 0 else ccr
    build: Callable[..., Plant] = Plant if match.form == "ABCDE" else Plant.from_energy
    return build(**_matrices(match), ccr=ccr)


def _matrices(match: _Match) -> dict[str, Array]:
    """Return the matrices of a form, whose first is square."""
    matrices = {name: match.fields.matrix(name) for name in match.form}
    order = len(np.atleast_2d(matrices[match.form[0]]))
    if not matrices[match.form[0]].size and matrices[match.form[1]].size:
        raise ModelError(
            f"{match.fields.full(match.form[0])} is empty, but the other matrices are not. Save it again."
        )
    for name in match.form[1:]:
        if name != "D":
            matrices[name] = _turned(matrices[name], int(name not in "BEb"), order)
    # The columns of D are the fields.
    if "D" in matrices and (noise := matrices[match.form[1]]).ndim == 2:
        matrices["D"] = _turned(matrices["D"], 1, noise.shape[match.form == "ABCDE"])
    return matrices


def _turned(matrix: Array, axis: int, length: int) -> Array:
    """Return a row as a column, or the reverse, if only so it has this length along this axis.

    MATLAB's files and CSV have no 1-D arrays, so a writer has to choose. `scipy.io.savemat` writes a row.
    """
    misfits = matrix.ndim == 2 and 1 in matrix.shape and matrix.shape[axis] != length
    return matrix.T if misfits and matrix.shape[1 - axis] == length else matrix


def _looks_discrete(match: _Match, advice: Advice) -> list[str]:
    for name in filter(match.fields.has, _SAMPLE_TIMES):
        with contextlib.suppress(ModelError):
            period = match.fields.number(name)
            # MATLAB gives −1 for a discrete model without a sample time.
            if period > 0 or period == -1:
                is_filter = match.kind == "controller"
                remedy = f"pass {advice.digital}" if is_filter else "convert it first, as with d2c"
                return [
                    f"The model looks discrete, since {match.fields.full(name)} = {period:g}, but its "
                    f"matrices are taken as continuous. If it is discrete, {remedy}. If not, "
                    f"{advice.variables(match.names)} reads it without this warning."
                ]
    return []


def _vanishes(fields: Fields, name: str) -> bool:
    return not fields.has(name) or not fields.matrix(name).any()


def _agree(one: Plant, other: Plant) -> bool:
    pairs = ((getattr(one, name), getattr(other, name)) for name in "ABCE")
    return all(
        x.shape == y.shape and np.allclose(x, y, rtol=1e-9, atol=1e-14 * np.abs(x).max(initial=0.0))
        for x, y in pairs
    )


def _nothing_found(searched: list[Fields], kind: str | None) -> str:
    for fields in searched:
        for name, variable in fields.variables.items():
            if match := re.fullmatch(r"an object of class (ss|tf|zpk|idss|genss|uss)", variable.what):
                source = fields.full(name)
                names = "a b c d" if kind == "controller" else "A B C D"
                return (
                    f"{source} is an object of class {match[1]}, which only MATLAB or Octave opens. Export "
                    f"its matrices there: [{names.replace(' ', ', ')}] = ssdata({source}); "
                    f"save -v7 matrices.mat {names}"
                )
    if kind is not None and kind not in _NEEDS:
        return f"There is no {kind}: only a file that save() wrote can hold one."
    top = searched[0]
    while len(top.variables) == 1 and top.structs():
        top = top.structs()[0]
    sought = [kind] if kind else ["system", "plant", "problem", "controller"]
    needs = "; ".join(f"a {name} needs {_NEEDS[name]}" for name in sought)
    message = f"There is no {kind or 'model'}: {needs}. Found {top.listing()}."
    if any(name.swapcase() in "ABCDERMNSKabc" for name in top.variables if len(name) == 1):
        message += " Case matters: A is a plant's or a system's matrix, and a is a controller's."
    unreadable = [
        (n, v.what) for n, v in top.variables.items() if "pickle" in v.what or "struct array" in v.what
    ]
    return message + "".join(f" {top.full(name)} is {what}." for name, what in unreadable[:3])
