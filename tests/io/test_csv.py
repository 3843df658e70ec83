"""A folder of matrices, as spreadsheets and data frames save them."""

import numpy as np
import pytest

import qefcontrol as qef

MATRICES = {"a": [[-1234.5, 2], [0, -0.125]], "b": [[0.5], [1.125]], "c": [[3, -1e-7]]}
CONTROLLER = qef.Controller(**MATRICES)


def sheet(rows, cell="{:.15g}".format, delimiter=",", line="{}\n", top=""):
    return top + "".join(line.format(delimiter.join(map(cell, row))) for row in rows)


def comma(value):
    return f"{value:.15G}".replace(".", ",")


def labelled(rows, columns, labels):
    lines = (f"{label},{sheet([row])}" for label, row in zip(labels, rows, strict=False))
    return ",".join(columns[: len(rows[0]) + 1]) + "\n" + "".join(lines)


STYLES = {
    "plain": sheet,
    "excel": lambda rows: sheet(rows, line="{}\r\n").encode("utf-8-sig"),
    "old mac": lambda rows: sheet(rows, line="{}\r").rstrip(),
    "doubled line ends": lambda rows: sheet(rows, line="{}\r\r\n"),
    "unicode text": lambda rows: sheet(rows, delimiter="\t", line="{}\r\n").encode("utf-16"),
    "german": lambda rows: sheet(rows, comma, ";"),
    "german, fixed": lambda rows: sheet(rows, lambda x: f"{x:.8f}".replace(".", ","), ";"),
    "german, tabs": lambda rows: sheet(rows, comma, "\t"),
    "german, quoted": lambda rows: sheet(rows, lambda x: f'"{comma(x)}"'),
    "german, grouped": lambda rows: sheet(rows, lambda x: f"{x:,.15g}".translate({44: 46, 46: 44}), ";"),
    "french, grouped": lambda rows: sheet(rows, lambda x: comma(x).replace("1234", "1\u202f234"), ";"),
    "swiss": lambda rows: sheet(rows, lambda x: f"{x:,.15g}".replace(",", "'"), ";"),
    "english, grouped": lambda rows: sheet(rows, lambda x: f'"{x:,.15g}"'),
    "declared": lambda rows: sheet(rows, delimiter="|", top="sep=|\n"),
    "typed": lambda rows: sheet(rows, lambda x: f" {x:+} ".replace("-", "−"), line="{}\n\n"),
    "wide digits": lambda rows: sheet(rows).replace("0", "\uff10").encode("utf-8-sig"),
    "numpy": lambda rows: sheet(rows, "{:.18e}".format, " ", top="# 2 states, in 1/s\n"),
    "empty margins": lambda rows: sheet(rows, line=",{},,\n", top=",,,,\n") + ",,,,\n",
    "a title": lambda rows: sheet(rows, comma, ";", top="Größe, in µs\n\n").encode("cp1252"),
    "labels": lambda rows: labelled(rows, ["state", "q", "p"], ["q", "p"]),
    "pandas": lambda rows: labelled(rows, ["", "0", "1"], ["0", "1"]),
    "r": lambda rows: labelled(rows, ['""', '"V1"', '"V2"'], ['"1"', '"2"']),
}


@pytest.fixture
def load(tmp_path):
    def write_and_load(files, **options):
        for name, content in files.items():
            (tmp_path / f"{name}.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return qef.load(tmp_path, **options)

    return write_and_load


@pytest.mark.parametrize("style", STYLES)
def test_the_style_does_not_matter(load, style):
    assert load({name: STYLES[style](rows) for name, rows in MATRICES.items()}) == CONTROLLER


@pytest.mark.parametrize("style", STYLES)
def test_a_mixed_folder_is_read_rightly_or_refused(load, style):
    read = 0
    for odd in MATRICES:
        # Among plain files, the German column 0,5 is a plain row of two numbers.
        for usual in ["german"] + ["plain"] * (odd != "b"):
            files = {name: STYLES[style if name == odd else usual](rows) for name, rows in MATRICES.items()}
            try:
                found = load(files)
            except qef.ModelError:
                continue
            assert found == CONTROLLER, (odd, usual)
            read += 1
    assert read >= 3


def test_a_problem_among_other_files(load, tmp_path):
    problem = qef.examples.cooled_oscillator()
    matrices = {name: getattr(problem.plant, name) for name in [*"ABCDE", "ccr"]} | {"S": problem.S}
    for name, matrix in (matrices | {"K": problem.K.T}).items():
        np.savetxt(tmp_path / f"{name}.CSV", matrix, delimiter=",")
    (tmp_path / "notes.txt").write_text("Monday")
    assert load({"log": "time,event\n12:00,locked\n", "._A": b"\0\5"}) == problem


@pytest.mark.parametrize(
    ("files", "b"),
    [
        ({"a": "-1,0\n0,-2", "b": "0,5\n1,5", "c": "1,0"}, [[0, 5], [1, 5]]),
        ({"a": "-1;0\n0;-2", "b": "0,5\n1,5", "c": "1;0"}, [[0.5], [1.5]]),
        ({"a": "-1;0\n0;-2", "b": "0,5\n1", "c": "1;0"}, [[0.5], [1]]),
        ({"a": "-0,5", "b": "2,5", "c": "1"}, [[2.5]]),
        ({"a": "-0.5", "b": "2,5", "c": "1"}, [[2, 5]]),
        ({"a": "-1", "b": "1,0", "c": "1"}, [[1, 0]]),
        ({"a": "-1", "b": "sep=;\n2,5", "c": "1"}, [[2.5]]),
        ({"a": "-1", "b": "sep=,\n2,5", "c": "1"}, [[2, 5]]),
    ],
)
def test_the_other_files_tell_a_decimal_comma_from_a_delimiter(load, files, b):
    assert load(files).b.tolist() == b


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a": "-1", "b": "2,5", "c": "1"}, r"b\.csv: .*'2,5'.*sep=;"),
        ({"a": "-1;0\n0;-2", "b": "0,1\n1,0", "c": "1;0"}, "one number or several"),
        ({"b": "1,05\n2,5"}, "one number or several"),
        ({"a": "-1.000;0\n0;-2"}, r"Line 1, column 1 holds '-1\.000', which may mean -1 or -1000"),
        ({"a": '"-1,250",0.5\n0,-2'}, "may mean -1.25 or -1250"),
        ({"a": "-1,,0\n0,1,2\n0,0,3"}, "Line 1, column 2 is empty"),
        ({"a": "-1,2\n3,\n"}, "Line 2 has 1 entries"),
        ({"c": "#DIV/0!,#REF!\n1,2"}, "Line 1, column 1 holds '#DIV/0!'"),
        ({"c": "1/2,1/3\n1,2"}, "holds '1/2'"),
        ({"c": "gain,2\n1,2"}, "holds 'gain'"),
        ({"c": "1,02-Jan"}, "column 2 holds '02-Jan'.*plain number format"),
        ({"c": "1.5,nan"}, "c must be finite"),
        ({"c": "q,p"}, "no numbers"),
        ({"c": b"PK\3\4"}, "workbook under another name"),
        ({"c": "0," * 5000}, "above the limit"),
        ({"c": "0\n" * 5000}, "above the limit"),
        ({"c": "0," * 600_000}, "too long"),
    ],
)
def test_refusals_name_the_place(load, files, message):
    with pytest.raises(qef.ModelError, match=message):
        load({"a": "-1,0\n0,-2", "b": "1\n2", "c": "1,0"} | files)


def test_a_folder_without_a_model(load):
    with pytest.raises(qef.ModelError, match=r"without \.csv files"):
        load({})
    with pytest.raises(qef.ModelError, match="Found A, Sheet2"):
        load({"A": "1", "Sheet2": "1"})
