"""Small files that are empty or huge by what they declare."""

import pytest

import qefcontrol as qef


def octave_controller(path, b):
    scalars = "".join(f"# name: {name}\n# type: scalar\n-1\n\n\n" for name in "ac")
    path.write_text(f"# Created by Octave 7.3.0\n{scalars}# name: b\n{b}\n\n\n")
    return path


def test_a_range_that_runs_away_from_its_limit_is_empty(tmp_path):
    def load(numbers):
        text = f"# type: double_range\n# base, limit, increment\n{numbers}"
        return qef.load(octave_controller(tmp_path / "range.mat", text))

    assert load("5 1 -2").b.tolist() == [[5, 3, 1]]
    assert load("5 1 2").b.shape == (1, 0)


def test_the_entries_of_a_sparse_matrix_count_against_the_limit(tmp_path):
    text = "# type: sparse matrix\n# nnz: 1000000000\n# rows: 1\n# columns: 1\n1 1 0.5"
    with pytest.raises(qef.ModelError, match="more than the limit"):
        qef.load(octave_controller(tmp_path / "sparse.mat", text))


def test_a_csv_file_with_more_lines_than_a_spreadsheet_is_refused(tmp_path):
    for name in "ABC":
        (tmp_path / f"{name}.csv").write_text("-1\n" + "\n" * (2**20 if name == "A" else 0))
    with pytest.raises(qef.ModelError, match="more than 1048576 lines"):
        qef.load(tmp_path, classical=True)
