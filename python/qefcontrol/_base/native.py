"""Chooses the compiled core for this processor, and reports the choice."""

import functools
import importlib
import importlib.util
import math
import os
import warnings
from dataclasses import dataclass, fields
from types import ModuleType
from typing import TYPE_CHECKING

from . import cgroups
from .display import Rows, Tabular

_OVERRIDE = "QEFCONTROL_ISA"


def _load() -> tuple[ModuleType, str, tuple[str, ...]]:
    # GNU OpenMP reads this once, on loading. By default its idle threads spin for milliseconds, which takes a
    # core from whatever the program does between two calls.
    shorten = not {"GOMP_SPINCOUNT", "OMP_WAIT_POLICY"} & os.environ.keys()
    if shorten:
        os.environ["GOMP_SPINCOUNT"] = "4000"
    try:
        baseline = importlib.import_module(".._core_baseline", __package__)
    finally:
        if shorten:
            del os.environ["GOMP_SPINCOUNT"]
    supported = baseline.cpu_instruction_sets()
    usable = tuple(name for name in supported if importlib.util.find_spec(f".._core_{name}", __package__))
    name = os.environ.get(_OVERRIDE, "").strip().lower() or usable[-1]
    if name not in usable:
        raise ImportError(
            f"{_OVERRIDE}={name} is not among those that this build and processor have: {usable}."
        )
    return importlib.import_module(f".._core_{name}", __package__), name, usable


if TYPE_CHECKING:
    from .. import _core_baseline as core

    _NAME: str
    _USABLE: tuple[str, ...]
else:
    core, _NAME, _USABLE = _load()

if core.openmp_missing and os.environ.get("OMP_NUM_THREADS") != "1":
    warnings.warn(
        "qefcontrol uses one thread, because its build found no OpenMP. Install it (on macOS, `brew install "
        "libomp`; for Clang on Debian, libomp-dev) and build again, or set OMP_NUM_THREADS=1 to accept one thread.",
        stacklevel=1,
    )

__all__ = ["Config", "core", "default_threads", "show_config"]


def default_threads() -> int:
    """Return OpenMP's number of threads, but no more than the CPU quota can keep busy."""
    return int(min(core.available_threads(), _quota()))


@functools.cache
def _quota() -> float:
    # OpenMP counts the processors that it may run on, but knows nothing of a quota of time on them.
    quota = math.inf if os.environ.get("OMP_NUM_THREADS") else cgroups.cpu_quota()
    return quota if quota == math.inf else math.ceil(quota)


@dataclass(frozen=True, repr=False)
class Config(Tabular):
    """How the compiled core was built, and how it runs here.

    Attributes:
        instruction_set: "baseline", "avx2" or "avx512". The environment variable QEFCONTROL_ISA overrides it.
        available: The instruction sets that both this build and this processor have.
        lanes: The number of frequencies in one SIMD register.
        openmp: Whether the core was built with OpenMP.
        threads: The default number of threads: OMP_NUM_THREADS, or else the processors that are available,
            up to a container's CPU quota. It is 1 in a forked process.
        compiler: The compiler's version.
        eigen: Eigen's version.
    """

    instruction_set: str
    available: tuple[str, ...]
    lanes: int
    openmp: bool
    threads: int
    compiler: str
    eigen: str

    def _rows(self) -> Rows:
        return [(field.name.replace("_", " "), getattr(self, field.name)) for field in fields(self)]


def show_config() -> Config:
    """Print, and return, the instruction set and the threads in use.

    Example:
        >>> config = qef.show_config()
        Config
          instruction set ...
    """
    eigen = ".".join(map(str, core.eigen))
    config = Config(_NAME, _USABLE, core.lanes, core.openmp, default_threads(), core.compiler, eigen)
    print(config)
    return config
