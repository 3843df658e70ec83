"""Sums of the integrand over given nodes, on this machine's threads or on an executor."""

import math
import operator
import os
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array, ComplexArray
from .._native import core

KERNELS = ("auto", "series", "spectral", "block")
# About a second of work: enough to hide what it costs to send a task.
_TASK_FLOPS = 3e10
_MIN_TASK_NODES = 8


class NodeSum(NamedTuple):
    """What the core returns for a set of nodes; see NodeSum in cpp/node_sum.hpp."""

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

    transfer: core.Transfer
    theta: float
    rtol: float
    threads: int
    kernel: str = "auto"
    executor: Executor | None = None

    @property
    def _tolerance(self) -> float:
        # The margin pays for the amplification of a truncation error near the threshold.
        return max(1e-17, min(1e-4 * self.rtol, 1e-10))

    def spike_poles(self, phase: core.Phase, values: Array, step: float) -> ComplexArray | None:
        """Return the poles that resolve the spikes between the nodes, or None if θ is inadmissible there."""
        options = KERNELS.index(self.kernel), self._tolerance, self.threads
        return self.transfer.spike_poles(self.theta, phase, values, step, *options)

    def sum(self, nodes: Array, with_adjoint: bool) -> NodeSum:
        options = KERNELS.index(self.kernel), with_adjoint, self._tolerance
        if self.executor is None or len(nodes) < 2 * _MIN_TASK_NODES:
            return NodeSum._make(self.transfer.sum(self.theta, nodes, *options, self.threads))
        wanted = max(
            2 * (os.cpu_count() or 1), math.ceil(len(nodes) * self.transfer.node_flops / _TASK_FLOPS)
        )
        parts = np.array_split(nodes, min(wanted, len(nodes) // _MIN_TASK_NODES))
        arrays = self.transfer.arrays()
        futures = [
            self.executor.submit(_sum_part, arrays, self.theta, part, *options, self.threads)
            for part in parts
        ]
        try:
            total = futures.pop(0).result()
            while futures and total.admissible:
                part = futures.pop(0).result()
                sums = map(operator.add, total[2:], part[2:])
                total = NodeSum(part.admissible, np.concatenate([total.values, part.values]), *sums)
        finally:
            for future in futures:
                future.cancel()
        return total if total.admissible else total._replace(values=np.zeros(len(nodes)))


def _sum_part(arrays: tuple[Any, ...], *arguments: Any) -> NodeSum:
    return NodeSum._make(core.Transfer(*arrays).sum(*arguments))
