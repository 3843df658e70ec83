"""Which model a file of named matrices stands for."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import qefcontrol as qef
from problems import CASES, case_controller, case_problem

CASE = CASES["cold_oscillator"]
PROBLEM = case_problem("cold_oscillator")
ENERGY = CASE["plant"]
WEIGHTS = {"S": CASE["S"], "K": CASE["K"]}
PLANT = {name: getattr(PROBLEM.plant, name).tolist() for name in "ABCDE"}
SYSTEM = {"A": [[-1, 2], [-3, -4]], "B": [[1, 2], [0, 1]], "C": [[5, 6]]}
CONTROLLER = {"a": [[-1, 2], [0, -3]], "b": [[1], [2]], "c": [[3, 4]]}
CLASSICAL_PLANT = {"A": -1, "B": [[1, 0]], "C": 1, "D": [[1, 0]], "E": 1, "ccr": 0}


def flattened(tree, prefix=""):
    for name, value in tree.items():
        yield from (
            flattened(value, f"{prefix}{name}.") if isinstance(value, dict) else [(prefix + name, value)]
        )


@pytest.fixture(params=["json", "npz", "mat"])
def load(request, tmp_path):
    path = tmp_path / f"plain.{request.param}"

    def write_and_load(tree, **options):
        if request.param == "json":
            path.write_text(json.dumps(tree))
        elif request.param == "npz":
            np.savez_compressed(path, **dict(flattened(tree)))
        else:
            scipy.io.savemat(path, tree, do_compression=True)
        return qef.load(path, **options)

    return write_and_load


@pytest.mark.parametrize(
    ("tree", "expected"),
    [
        (SYSTEM, qef.System(**SYSTEM)),
        (SYSTEM | {"D": 0, "E": [[1, 0], [0, 1]]}, qef.System(**SYSTEM)),
        (SYSTEM | {"S": 1, "K": 2, "R": 3, "note": "text", "old": CONTROLLER}, qef.System(**SYSTEM)),
        ({"run": {"sys": SYSTEM}, "settings": {"gain": 1}}, qef.System(**SYSTEM)),
        (CONTROLLER | {"d": 0}, qef.Controller(**CONTROLLER)),
        (PLANT, PROBLEM.plant),
        (ENERGY | {"ccr": []}, PROBLEM.plant),
        (ENERGY | {"ccr": [[0, 1], [-1, 0]]}, qef.Plant.from_energy(**ENERGY, ccr=[[0, 1], [-1, 0]])),
        (CLASSICAL_PLANT, qef.Plant(**CLASSICAL_PLANT)),
        ({"plant": ENERGY}, PROBLEM.plant),
        (PLANT | WEIGHTS, PROBLEM),
        (ENERGY | WEIGHTS, PROBLEM),
        (PLANT | ENERGY | WEIGHTS, PROBLEM),
        (PLANT | WEIGHTS | {"R": 1, "M": 100, "N": 2}, PROBLEM),
        ({"plant": ENERGY} | WEIGHTS, PROBLEM),
        ({"problem": {"plant": PLANT} | WEIGHTS}, PROBLEM),
    ],
)
def test_names_decide_the_kind(load, tree, expected):
    assert load(tree) == expected


def test_a_case_file_is_a_problem():
    path = Path(__file__).parents[1] / "cases" / "cold_oscillator.json"
    assert qef.load(path) == PROBLEM
    assert qef.load(path, kind="plant") == PROBLEM.plant
    assert qef.load(path, variables="lqg.controller") == case_controller("cold_oscillator")
    with pytest.raises(qef.ModelError, match=r"ambiguous.*lqg\.gradient\.a"):
        qef.load(path, kind="controller")


@pytest.mark.parametrize("oned_as", ["row", "column"])
def test_vectors_lie_as_the_square_matrix_demands(tmp_path, oned_as):
    def load(tree, **options):
        scipy.io.savemat(tmp_path / "x.mat", tree, oned_as=oned_as)
        return qef.load(tmp_path / "x.mat", **options)

    A = np.array(SYSTEM["A"])
    assert load({"A": A, "B": [0, 1], "C": [2, 3]}, classical=True) == qef.System.classical(A, [0, 1], [2, 3])
    assert load({"A": -1, "B": [0, 1], "C": [2, 3]}) == qef.System(-1, [[0, 1]], [[2], [3]])
    assert load({"a": A, "b": [0, 1], "c": [2, 3]}) == qef.Controller(A, [[0], [1]], [[2, 3]])
    for tree in (PLANT, ENERGY):
        squeezed = {name: np.squeeze(value) for name, value in (tree | WEIGHTS).items()}
        assert load(squeezed) == PROBLEM
    with pytest.raises(qef.ModelError, match="B has shape"):
        load({"A": A, "B": [0, 1, 2], "C": [2, 3]}, classical=True)


@pytest.mark.parametrize(
    ("tree", "expected"),
    [
        (SYSTEM | {"Ts": 0.1}, qef.System(**SYSTEM)),
        ({"sys": SYSTEM | {"D": 0, "dt": 8e-9}}, qef.System(**SYSTEM)),
        (SYSTEM | {"Ts": -1}, qef.System(**SYSTEM)),
        (CONTROLLER | {"dt": True}, qef.Controller(**CONTROLLER)),
        ({"plant": PLANT | {"Ts": 1}} | WEIGHTS, PROBLEM),
    ],
)
def test_a_sample_time_warns(load, tree, expected):
    with pytest.warns(UserWarning, match="looks discrete") as caught:
        assert load(tree) == expected
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("error")
def test_other_sample_times_do_not_warn(load):
    for stray in ({"Ts": 0}, {"dt": [0.1, 0.2]}, {"Ts": "none"}, {"simulation": {"dt": 0.1}}):
        assert load(SYSTEM | stray) == qef.System(**SYSTEM)
    assert load(SYSTEM | {"Ts": 0.1}, variables=list("ABC")) == qef.System(**SYSTEM)
    with pytest.raises(qef.ModelError, match=r"D is not zero.*looks discrete"):
        load(SYSTEM | {"D": 1, "Ts": 0.1})


def test_classical_pads(load):
    tree = SYSTEM | {"B": [[1], [2]]}
    assert load(tree, classical=True).B.tolist() == [[1, 0], [2, 0]]
    with pytest.raises(qef.ModelError, match="pass classical=True"):
        load(tree)


@pytest.mark.parametrize(
    ("tree", "message", "options", "expected"),
    [
        (
            SYSTEM | CONTROLLER,
            "kind='system' or kind='controller'",
            {"kind": "controller"},
            qef.Controller(**CONTROLLER),
        ),
        (
            {"x": SYSTEM, "y": SYSTEM | {"C": [[0, 1]]}},
            r"variables=\['x'\]",
            {"variables": ["x"]},
            qef.System(**SYSTEM),
        ),
        (PLANT | ENERGY | {"N": [[0, 7]]}, "ambiguous", {"variables": list("ABCDE")}, PROBLEM.plant),
        (SYSTEM | {"D": [[0, 1e-30]]}, "D is not zero", {"variables": list("ABC")}, qef.System(**SYSTEM)),
        (
            SYSTEM | {"D": 0, "E": [[2, 0], [0, 1]]},
            "descriptor",
            {"variables": list("ABC")},
            qef.System(**SYSTEM),
        ),
        (CONTROLLER | {"d": 2}, "d is not zero", {"variables": list("abc")}, qef.Controller(**CONTROLLER)),
        (PLANT | {"S": [[1, 2, 3]], "K": 1}, "S has shape", {"kind": "plant"}, PROBLEM.plant),
    ],
)
def test_doubt_gets_a_message_and_a_keyword_settles_it(load, tree, message, options, expected):
    with pytest.raises(qef.ModelError, match=message):
        load(tree)
    assert load(tree, **options) == expected


@pytest.mark.parametrize(
    ("tree", "options", "message"),
    [
        ({"A": -1, "b": 1, "c": 1}, {}, "Found A, b, c. Case matters"),
        (CONTROLLER, {"classical": True}, "no system.*Case matters"),
        (PLANT, {"classical": True}, "D is not zero"),
        (PLANT, {"kind": "problem"}, "needs a plant and S, K"),
        (PLANT, {"kind": "design"}, "no design"),
        (PLANT | {"C": [[1, 1]]}, {}, "realizability"),
        ({"plant": {"R": 1}} | WEIGHTS, {}, r"no plant.*Found plant\.R"),
        ({"sys": SYSTEM | {"A": np.nan}}, {}, r"plain\.\w+: sys\.A must be finite"),
        (SYSTEM | {"B": "eye(2)"}, {}, "B must be numeric, but is text"),
        (SYSTEM, {"variables": "sys"}, "sys is missing. Found A, B, C"),
        (SYSTEM, {"variables": 3}, "variables must be a name"),
        (SYSTEM, {"kind": "loop"}, "kind must be one of"),
        (SYSTEM, {"kind": "plant", "classical": True}, "Drop one"),
    ],
)
def test_refusals_name_the_cause(load, tree, options, message):
    with pytest.raises(qef.ModelError, match=message):
        load(tree, **options)
