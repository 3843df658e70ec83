"""Threads and memory."""

import contextlib
import functools
import os
import threading
from typing import Any

import threadpoolctl

from . import cgroups, checks
from .native import core, default_threads

# Below this order BLAS starts no threads, and holding it would cost more than the work.
_THREADED_ORDER = 24
_MAX_THREADS = 1024
_UNCHANGED = contextlib.nullcontext()


def thread_count(threads: int | None, executor: object = None) -> int:
    """Return the checked `threads` option, or the default, which is one in the tasks of an executor."""
    default = 1 if checks.executor(executor) else default_threads()
    return default if threads is None else min(checks.count("threads", threads), _MAX_THREADS)


def serial_blas(order: int = _THREADED_ORDER) -> contextlib.AbstractContextManager[None]:
    """Return the context in which to do linear algebra of this order or, by default, of any."""
    return _SerialBlas() if order >= _THREADED_ORDER else _UNCHANGED


def all_threads(threads: int | None) -> contextlib.AbstractContextManager[object]:
    """Return a context in which `threads`, if given, also holds for the work that has no such option."""
    if threads is None:
        return _UNCHANGED
    return threadpoolctl.threadpool_limits({"openmp": thread_count(threads), "blas": 1})


class _SerialBlas:
    """Holds BLAS to one thread, so that its idle pool cannot spin against OpenMP.

    The thread that lowers a limit raises it again, and no other: some libraries keep a limit for each thread,
    and threadpoolctl 3.8 lets only one thread at a time control OpenBLAS. A limit that is already one is
    left alone, so calls can nest and overlap.
    """

    _lock = threading.Lock()

    def __init__(self) -> None:
        self._limits: list[tuple[Any, Any]] = []

    @classmethod
    def renew_lock(cls) -> None:
        cls._lock = threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            for library, controller in _blas_libraries():
                if library.num_threads == 1:
                    continue
                limit = controller.limit(limits=1).__enter__()
                if library.num_threads == 1:
                    self._limits.append((library, limit))
                else:  # Another thread is in control, and what holds now may not be ours to restore later.
                    limit.__exit__(None, None, None)

    def __exit__(self, *_: object) -> None:
        if self._limits:
            with self._lock:
                while self._limits:
                    library, limit = self._limits.pop()
                    current = library.num_threads
                    limit.__exit__(None, None, None)
                    if current != 1:  # The user has set a limit meanwhile, which stands.
                        library.set_num_threads(current)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_SerialBlas.renew_lock)


@functools.cache
def _blas_libraries() -> list[tuple[Any, Any]]:
    """Return each BLAS, since NumPy and SciPy may carry their own, with a controller for it alone."""
    blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
    return [(library, blas.select(filepath=library.filepath)) for library in blas.lib_controllers]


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


def _memory_limit() -> float:
    limit = cgroups.memory_limit()
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limit = min(limit, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ImportError):
        import resource

        if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            limit = min(limit, address_space)
    return limit
