"""Programs and command lines that were written for a release keep working.

`version1/interface.json` was written by release 0.1.0, and must never be written again.
"""

import json
from pathlib import Path

import pytest

import interface
import qefcontrol as qef
from qefcontrol import _cli

RELEASED = json.loads((Path(__file__).parent / "version1" / "interface.json").read_text())


def test_released_names_and_signatures_hold():
    assert list(interface.broken_names(RELEASED["names"], interface.names())) == []


def test_released_flags_and_exit_codes_hold():
    assert list(interface.broken_flags(RELEASED["flags"], interface.flags())) == []
    assert RELEASED["exits"].items() <= {code.name: code.value for code in _cli._Exit}.items()


@pytest.mark.parametrize(
    ("stand_in", "fault"),
    [
        (lambda system: 0, "threads is gone"),
        (lambda loop, *, threads=None: 0, "system is gone"),
        (lambda theta=0, system=None, *, threads=None: 0, "system has moved"),
        (lambda *, system, threads=None: 0, "system has moved"),
        (lambda system, *, threads=1: 0, "the default of threads has changed"),
        (lambda system, *, threads=None, rtol: 0, "rtol is new and required"),
    ],
)
def test_a_broken_signature_is_noticed(monkeypatch, stand_in, fault):
    monkeypatch.setattr(qef, "risk_threshold", stand_in)
    assert f"risk_threshold: {fault}" in interface.broken_names(RELEASED["names"], interface.names())


def test_a_lost_property_or_flag_is_noticed(monkeypatch):
    monkeypatch.delattr(qef.Design, "feasible")
    assert list(interface.broken_names(RELEASED["names"], interface.names())) == ["Design.feasible is gone"]
    flags = interface.flags()
    del flags["qefcontrol design --order"]
    flags["qefcontrol evaluate --kind"]["choices"].remove("design")
    flags["qefcontrol evaluate --theta"]["required"] = True
    assert len(list(interface.broken_flags(RELEASED["flags"], flags))) == 3
