"""Threads and memory."""

import contextlib
import functools
import math
import os
import threading
from pathlib import Path
from typing import Any

import threadpoolctl

from . import _checks
from ._native import core

# Below this order BLAS starts no threads, and holding it would cost more than the work.
_THREADED_ORDER = 24
_MAX_THREADS = 1024


def thread_count(threads: int | None) -> int:
    """Return the checked `threads` option, or the default."""
    return (
        core.available_threads() if threads is None else min(_checks.count("threads", threads), _MAX_THREADS)
    )


class _SerialBlas:
    """Holds BLAS to one thread while any thread is inside, so that its idle pool cannot spin against OpenMP."""

    def __init__(self) -> None:
        self._controller: Any = None
        self._limits: Any = None
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock, self._depth = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if self._depth == 0:
                self._controller = self._controller or threadpoolctl.ThreadpoolController().select(
                    user_api="blas"
                )
                self._limits = self._controller.limit(limits=1)
            self._depth += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth = max(0, self._depth - 1)
            if self._depth == 0:
                self._limits.restore_original_limits()


_SERIAL, _UNCHANGED = _SerialBlas(), contextlib.nullcontext()


def serial_blas(order: int) -> contextlib.AbstractContextManager[None]:
    """Return the context in which to do linear algebra of this order."""
    return _SERIAL if order >= _THREADED_ORDER else _UNCHANGED


def require_memory(size: float, what: str) -> None:
    """Raise `MemoryError` at once if `what` needs more bytes than this process can have."""
    if size > 1e8 and size > (limit := _memory_limit()):
        raise MemoryError(
            f"{what} needs about {size / 1e9:.3g} GB, but only {limit / 1e9:.3g} GB can be had."
        )


def evaluation_memory(states: int, fields: int, outputs: int, threads: int) -> float:
    """Return the bytes that a rate and its gradient take, whatever the number of nodes."""
    shared = 200 * states**2 + 120 * states * (fields + outputs)
    order = min(fields, outputs)
    series = 22 * order**2 * (1 if order >= core.single_order else core.lanes)
    return shared + threads * 16.0 * (series + 3.2 * core.lanes * fields * (outputs + states))


@functools.cache
def _physical_memory() -> float:
    limit = math.inf
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limit = min(limit, int(Path("/sys/fs/cgroup", name).read_text()))
    return limit


def _memory_limit() -> float:
    with contextlib.suppress(ImportError):
        import resource

        if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            return min(address_space, _physical_memory())
    return _physical_memory()
