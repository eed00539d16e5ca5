"""Keeps BLAS to one thread at work: the matrices are small, and Dask has the cores."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from queue import SimpleQueue

from threadpoolctl import ThreadpoolController


class _Limit:
    """A limit on BLAS threads, which the first thread in sets and the last one out lifts."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.requests: SimpleQueue[None] = SimpleQueue()
        self.replies: SimpleQueue[None] = SimpleQueue()
        # threadpoolctl lets only the thread that limited OpenBLAS restore it. That cannot be a
        # pool's thread, since pools close when the main thread ends.
        arguments = (ThreadpoolController(),)
        threading.Thread(None, self._keep, "spectralx-blas", arguments, daemon=True).start()

    def _keep(self, controller: ThreadpoolController) -> None:
        while True:
            self.requests.get()
            with controller.limit(limits=1, user_api="blas"):
                self.replies.put(None)
                self.requests.get()
            self.replies.put(None)

    def count(self, change: int) -> None:
        with self.lock:
            self.users += change
            if self.users == max(change, 0):
                self.requests.put(None)
                self.replies.get()


_creation = threading.Lock()


@cache
def _limit_of(process: int) -> _Limit:
    """Return the limit of one process. A fork inherits no threads, so it needs its own."""
    return _Limit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _creation:
        limit = _limit_of(os.getpid())
    limit.count(1)
    try:
        yield
    finally:
        limit.count(-1)
