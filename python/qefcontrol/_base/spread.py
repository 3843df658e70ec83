"""The one way in which work is spread over an executor."""

import itertools
import math
import pickle
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any, TypeVar

from .errors import ModelError

_T = TypeVar("_T")
# An executor that does not tell its size is taken for a small cluster.
_ASSUMED_WORKERS = 64


def spread(
    task: Callable[[Any], _T], items: Any, executor: futures.Executor | None, least: int, most: int
) -> Iterator[tuple[int, _T]]:
    """Yield `task` of each run of a sequence, with the run's first index, as it is finished.

    Each worker gets two runs or more, of between `least` and `most` items. Only one run more than the workers can take
    is submitted at a time, so that little is left to do after an error or Ctrl-C.
    """
    if executor is None or not len(items):
        yield from ((start, task(items[start : start + most])) for start in range(0, len(items), most))
        return
    if isinstance(executor, futures.ProcessPoolExecutor):
        _check_picklable(task)
    # The standard pools and their like have `_max_workers`. Dask's executor has a client.
    dask: Any = getattr(executor, "_client", None)
    workers = (
        sum(dask.nthreads().values()) if hasattr(dask, "nthreads") else getattr(executor, "_max_workers", 0)
    )
    workers = workers or _ASSUMED_WORKERS
    size = max(min(math.ceil(len(items) / (2 * workers)), most), least)
    starts = iter(range(0, len(items), size))
    running = dict[futures.Future[_T], int]()
    try:
        while True:
            for start in itertools.islice(starts, workers + 1 - len(running)):
                running[executor.submit(task, items[start : start + size])] = start
            if not running:
                return
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        # Dask logs a traceback for each future that is cancelled while its result is on the way.
        for future in () if dask else running:
            future.cancel()


def _check_picklable(task: object) -> None:
    try:
        pickle.dumps(task)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise ModelError(
            f"executor sends the family to other processes, but its make cannot be pickled: {error}. "
            "Define make at the top of a module, or use a ThreadPoolExecutor."
        ) from None
