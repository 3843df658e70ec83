"""No comparison in the tests has an absolute tolerance that its author did not choose.

`pytest.approx` adds 1e-12 and NumPy adds 1e-8 by default, so a threshold of 1e-15 would pass as zero.
"""

import ast
from pathlib import Path

import pytest

# The keyword that each comparison needs. `assert_allclose` and `math.isclose` add nothing by default.
KEYWORDS = {"approx": "abs", "allclose": "atol", "isclose": "atol"}


def is_loose(call):
    name = getattr(call.func, "attr", getattr(call.func, "id", ""))
    if name.endswith("almost_equal"):
        return True
    if name not in KEYWORDS or ast.unparse(call.func) == "math.isclose":
        return False
    return KEYWORDS[name] not in {keyword.arg for keyword in call.keywords}


def loose_lines(source):
    return [
        node.lineno for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Call) and is_loose(node)
    ]


@pytest.mark.parametrize(
    ("source", "loose"),
    [
        ("x == pytest.approx(y, rel=1e-9)", True),
        ("x == approx(y)", True),
        ("np.allclose(x, y, rtol=1e-9)", True),
        ("np.isclose(x, y).all()", True),
        ("np.testing.assert_array_almost_equal(x, y)", True),
        ("x == pytest.approx(y, rel=1e-9, abs=0)", False),
        ("np.allclose(x, y, atol=0)", False),
        ("np.testing.assert_allclose(x, y)", False),
        ("math.isclose(x, y)", False),
    ],
)
def test_the_scan_knows_the_defaults(source, loose):
    assert bool(loose_lines(source)) == loose


def test_every_absolute_tolerance_is_stated():
    paths = sorted(Path(__file__).parent.rglob("*.py"))
    found = [f"{path}:{line}" for path in paths for line in loose_lines(path.read_text(encoding="utf-8"))]
    assert len(paths) > 1
    assert not found, "Give these abs= or atol=, which is 0 unless the expected value is:\n" + "\n".join(
        found
    )
