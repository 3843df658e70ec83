"""JSON: a matrix is a list of rows, and a struct is an object."""

import json
import math
from functools import partial
from typing import Any

import numpy as np

from .._checks import Array
from .._errors import ModelError
from .variables import (
    ARRAY,
    MAX_DEPTH,
    NOT_FINITE,
    STRUCT,
    TEXT,
    Budget,
    Variable,
    Variables,
    add,
    check_depth,
)

_MAX_LISTS = 1_000_000


def write(tree: dict[str, Any]) -> bytes:
    """Return standard JSON with one row of a matrix on each line. Python prints floats exactly."""
    return (dumps(tree) + "\n").encode()


def dumps(value: Any, indent: str = "") -> str:
    """Return `value` as JSON. That has no infinity or NaN, so those become "inf", "-inf" and "nan"."""
    inner = indent + "  "
    if isinstance(value, dict):
        lines = (f"{inner}{json.dumps(name)}: {dumps(item, inner)}" for name, item in value.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, np.ndarray):
        if value.ndim < 2:
            return f"[{', '.join(map(dumps, value.tolist()))}]"
        if value.size == 0:
            return json.dumps({"empty": value.shape})
        return "[\n" + ",\n".join(inner + dumps(row) for row in value) + f"\n{indent}]"
    return json.dumps(str(value) if isinstance(value, float) and not math.isfinite(value) else value)


def read(text: str, budget: Budget) -> Variables:
    """Return the members of the top-level object."""
    if text.count("[") > _MAX_LISTS:
        raise ModelError(f"There are more than {_MAX_LISTS} lists. Save only the model's matrices.")

    def members(pairs: list[tuple[str, Any]]) -> Variables:
        budget.variables(len(pairs) + 1)
        variables: Variables = {}
        for name, value in pairs:
            if value is not None:
                add(variables, name, _variable(value, budget))
        return variables

    try:
        # Integers are read as floats, which cannot overflow a machine word and keep the sign of -0.
        top = json.loads(text, object_pairs_hook=members, parse_int=float)
    except RecursionError:
        check_depth(MAX_DEPTH + 1)
        raise
    except json.JSONDecodeError as error:
        raise ModelError(
            f"The JSON is truncated or invalid at line {error.lineno}, column {error.colno}: {error.msg}. "
            "Mend it there; comments, trailing commas and single quotes are not allowed."
        ) from None
    if not isinstance(top, dict):
        raise ModelError('The JSON is a list, but must be an object of named matrices: {"A": [[-1]], …}.')
    return top


def _variable(value: Any, budget: Budget) -> Variable:
    if isinstance(value, str):
        return Variable(TEXT, lambda: value)
    if not isinstance(value, dict):
        return Variable(ARRAY, partial(_array, value, budget))
    if list(value) == ["empty"] and value["empty"].what == ARRAY:
        return Variable(ARRAY, partial(_empty, value["empty"], budget))
    return Variable(STRUCT, lambda: value)


def _empty(sizes: Variable, budget: Budget) -> Array:
    shape = [int(size) for size in sizes.read()]
    budget.array(shape)
    return np.zeros(0).reshape(shape)


def _array(value: Any, budget: Budget) -> Array:
    nested = isinstance(value, list) and any(isinstance(row, list) for row in value)
    rows = [row if isinstance(row, list) else [row] for row in (value if nested else [value])]
    for i, row in enumerate(rows):
        if len(row) != len(rows[0]):
            raise ModelError(f"Row {i + 1} has {len(row)} entries, but row 1 has {len(rows[0])}.")
        for entry in row:
            if not isinstance(entry, float | bool) and entry not in NOT_FINITE:
                found = "a further level" if isinstance(entry, list | dict) else json.dumps(entry)[:40]
                raise ModelError(f"Row {i + 1} holds {found}, but may hold only numbers, without quotes.")
    budget.array((len(rows), len(rows[0])))
    return np.array(rows if nested else value, dtype=np.float64)
