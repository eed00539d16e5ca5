"""Keeps BLAS to one thread at work: the matrices are small, and Dask has the cores."""

import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


class _Limit:
    """The first thread in sets the limit, and the last one out lifts it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.limiter: Any = None
        self.controller = ThreadpoolController()
        # threadpoolctl lets only the thread that limited OpenBLAS restore it.
        self.keeper = ThreadPoolExecutor(1, "spectralx-blas")

    def enter(self) -> None:
        with self.lock:
            if not self.users:
                self.limiter = self.keeper.submit(
                    self.controller.limit, limits=1, user_api="blas"
                ).result()
            self.users += 1

    def leave(self) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.keeper.submit(self.limiter.restore_original_limits).result()


_creation = threading.Lock()


@cache
def _limit_of(process: int) -> _Limit:
    """A forked process inherits no threads, so each process needs its own."""
    return _Limit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _creation:
        limit = _limit_of(os.getpid())
    limit.enter()
    try:
        yield
    finally:
        limit.leave()
