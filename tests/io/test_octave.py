"""Files that Octave 7.3 wrote. octave/write.m wrote all but find_* and ss_v7."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io

import qefcontrol as qef

FOLDER = Path(__file__).parent / "octave"
VERSIONS = ["text", "v6", "v7"]
PLANT = qef.Plant.from_energy(np.eye(2), [[0.7, 0], [0, 0]], [1, 0], [0, 1], ccr=[[0, 1], [-1, 0]])
PROBLEM = qef.Problem(PLANT, np.eye(3, 2), [0, 0, 0.5])
FILES = [f"{stem}_{version}" for stem in ("workspace", "struct") for version in VERSIONS]


@pytest.mark.parametrize("name", [*FILES, "handles_text", "find_text", "find_v7"])
def test_no_stray_variable_hides_the_model(name):
    assert qef.load(FOLDER / f"{name}.mat") == PROBLEM


def test_an_edited_string_loses_no_variable(tmp_path):
    path = tmp_path / "edited.mat"
    text = (FOLDER / "struct_text.mat").read_text(encoding="utf-8")
    path.write_bytes(text.encode("cp1253"))
    assert qef.load(path) == PROBLEM
    # This lengthens the strings whose lines look like variables.
    path.write_bytes(text.replace("\n", "  \n").encode())
    with pytest.raises(qef.ModelError, match="lines is a string that does not have its declared length"):
        qef.load(path)


def test_a_model_beside_an_object():
    path = FOLDER / "ss_v7.mat"
    matrices = scipy.io.loadmat(path)["m"][0, 0]
    assert qef.load(path, classical=True) == qef.System.classical(*(matrices[name] for name in "ABC"))
    with pytest.raises(qef.ModelError, match=r"ssdata\(m\.extra\)"):
        qef.load(path, variables="m.extra")


@pytest.mark.parametrize("version", VERSIONS)
def test_ranges_have_the_elements_that_octave_gave_them(version):
    ranges = scipy.io.loadmat(FOLDER / "ranges_v7.mat")
    names = [name for name in ranges if name.startswith("r")]
    assert (len(names), ranges["r1"][0, 0]["b"].shape) == (18, (1, 4))
    for name in names:
        found = qef.load(FOLDER / f"ranges_{version}.mat", variables=name).b
        assert found.tolist() == ranges[name][0, 0]["b"].tolist(), name


@pytest.mark.parametrize("version", VERSIONS)
def test_indices_and_logical_sparse_matrices_are_numbers(version):
    controller = qef.load(FOLDER / f"indices_{version}.mat")
    assert controller == qef.Controller(1, [[1, 3]], [[0], [1]])


@pytest.mark.parametrize("version", VERSIONS)
def test_a_discrete_model_warns(version):
    with pytest.warns(UserWarning, match=r"looks discrete, since Ts = 0\.1"):
        system = qef.load(FOLDER / f"discrete_{version}.mat", classical=True)
    assert system.A.item() == pytest.approx(np.exp(-0.1), rel=1e-14, abs=0)


@pytest.mark.parametrize("version", VERSIONS)
def test_a_cut_struct_is_refused(tmp_path, version):
    data = (FOLDER / f"struct_{version}.mat").read_bytes()
    for size in range(len(data.rstrip(b"\n")) - 1, 128, -61):
        (tmp_path / "cut.mat").write_bytes(data[:size])
        with pytest.raises(qef.ModelError):
            qef.load(tmp_path / "cut.mat")
