"""Objects that a release pickled open whole, and still work.

`version1/objects.pickle` was written by release 0.1.0, and must never be written again. It holds one object of
each public class, beside the values that its attributes had.
"""

import dataclasses
import functools
import pickle
from pathlib import Path

import numpy as np
import pytest

import qefcontrol as qef

if np.__version__.startswith("1."):
    pytest.skip("NumPy 2 wrote the pickles", allow_module_level=True)

with (Path(__file__).parent / "version1" / "objects.pickle").open("rb") as file:
    STORED = pickle.load(file)


def opened(name):
    return pickle.loads(STORED[name]["pickle"])


@pytest.mark.parametrize("name", STORED)
def test_a_pickle_opens_with_all_its_values(name):
    thing = opened(name)
    assert type(thing).__name__ == name
    assert isinstance(thing, getattr(qef, name, object))
    assert repr(thing)
    for copy in (thing, pickle.loads(pickle.dumps(thing))):
        for path, value in STORED[name]["values"].items():
            np.testing.assert_array_equal(functools.reduce(getattr, path.split("."), copy), value, path)
    # Fields that came later are there too.
    for field in dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ():
        assert hasattr(thing, field.name)


def test_a_pickled_model_can_be_built_on():
    model, mode = pickle.loads(STORED["Model"]["with its mode"])
    problem = model.problem(mode.dag() * mode, control_weight=0.1)
    np.testing.assert_allclose(problem.plant.A, opened("Problem").plant.A, rtol=1e-14, atol=0)
    model.homodyne(0.3 * mode.p)
    assert len(model.plant().C) == 2


def test_a_pickled_design_belongs_to_its_problem_and_can_be_resumed(tmp_path):
    result, problem = opened("Design"), opened("Problem")
    assert (result.problem, hash(result.problem)) == (problem, hash(problem))
    assert qef.compare(problem, result.theta, design=result).quantum.rate == pytest.approx(
        result.rate, rel=1e-8, abs=0
    )
    resumed = qef.design(problem, result.theta, initial=result.controller)
    assert (1 - 1e-4) * result.rate < resumed.rate <= result.rate
    qef.save(tmp_path / "design.json", result)
    assert qef.load(tmp_path / "design.json").controller == result.controller
    assert [design.feasible for design in opened("Sweep")] == [True, False]
