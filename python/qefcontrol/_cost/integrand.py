"""Sums of the integrand over given nodes, on this machine's threads or on an executor."""

import functools
import math
import operator
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import Array, ComplexArray
from .._base.native import core
from .._base.progress import advance
from .._base.spread import spread

KERNELS = ("auto", "series", "spectral", "block")
# About a second of work: enough to hide what it costs to send a task.
_TASK_FLOPS = 3e10
_MIN_TASK_NODES = 8


class NodeSum(NamedTuple):
    """What the core returns for a set of nodes; see NodeSum in cpp/frequency/spectra.hpp."""

    admissible: bool
    values: Array
    value: float
    value_noise: float
    adjoint_size: float
    adjoint_noise: float
    adjoint: ComplexArray
    flops: float
    near_limit: int


@dataclass(slots=True)
class Integrand:
    """−ln det Δ of one system at one θ. Nodes are rows of an anchor, an offset from it, and a weight."""

    transfer: core.Spectra
    theta: float
    rtol: float
    threads: int
    kernel: str = "auto"
    executor: Executor | None = None

    @property
    def _method(self) -> tuple[int, float, int]:
        # The margin pays for the amplification of a truncation error near the threshold.
        return KERNELS.index(self.kernel), max(1e-17, min(1e-4 * self.rtol, 1e-10)), self.threads

    def spike_poles(self, phase: core.Phase, values: Array, step: float) -> ComplexArray | None:
        """Return the poles that resolve the spikes between the nodes, or None if θ is inadmissible there."""
        return self.transfer.spike_poles(self.theta, phase, values, step, self._method)

    def sum(self, nodes: Array, with_adjoint: bool) -> NodeSum:
        options = with_adjoint, self._method
        advance("node", len(nodes))
        # Only a modal form can be sent away.
        if (
            self.executor is None
            or len(nodes) < 2 * _MIN_TASK_NODES
            or not isinstance(self.transfer, core.Transfer)
        ):
            return NodeSum._make(self.transfer.sum(self.theta, nodes, *options))
        task = functools.partial(_sum_part, self.transfer.arrays(), self.theta, options)
        most = math.ceil(_TASK_FLOPS / self.transfer.node_flops)
        parts = {}
        for start, part in spread(task, nodes, self.executor, _MIN_TASK_NODES, most):
            if not part.admissible:
                return part._replace(values=np.zeros(len(nodes)))
            parts[start] = part
        _, values, *sums = zip(*(parts[start] for start in sorted(parts)), strict=True)
        return NodeSum(True, np.concatenate(values), *(functools.reduce(operator.add, each) for each in sums))


def _sum_part(arrays: tuple[Any, ...], theta: float, options: tuple[Any, ...], nodes: Array) -> NodeSum:
    return NodeSum._make(core.Transfer(*arrays).sum(theta, nodes, *options))
