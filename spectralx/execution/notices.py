"""Brings the warnings of a lazy result to its user, once, from wherever its blocks run."""

import os
import sys
import threading
import uuid
from dataclasses import dataclass, field
from typing import Any

from spectralx.errors import SpectralWarning, warn
from spectralx.execution.job import Doubts

_RUN = uuid.uuid4().hex
_seen: set[tuple[str, Any]] = set()
_lock = threading.Lock()


def _this_process() -> tuple[str, int]:
    return _RUN, os.getpid()


@dataclass(frozen=True)
class Sender:
    """One call's way to warn, made in the user's process and handed to each of its tasks."""

    call: str = field(default_factory=lambda: uuid.uuid4().hex)
    origin: tuple[str, int] = field(default_factory=_this_process)

    def send(self, doubts: Doubts) -> "_Parcel | None":
        """Send the doubts to the user. The task must include what this returns in its result."""
        if self.origin == _this_process():
            for message in self._unseen(doubts).values():
                warn(message)
        elif _on_distributed_worker():
            self._send_to_client(self._unseen(doubts))
        else:
            return _Parcel(self, doubts)
        return None

    def _unseen(self, doubts: Doubts) -> Doubts:
        with _lock:
            new = {flag: text for flag, text in doubts.items() if (self.call, flag) not in _seen}
            _seen.update((self.call, flag) for flag in new)
        return new

    def _send_to_client(self, doubts: Doubts) -> None:
        import distributed

        for flag, message in doubts.items():
            name = f"spectralx-{self.call}-{int(flag)}"
            with distributed.Lock(name):
                sent = distributed.Event(name)
                if not sent.is_set():
                    sent.set()
                    distributed.warn(message, SpectralWarning)


def _on_distributed_worker() -> bool:
    try:
        sys.modules["distributed"].get_worker()
    except (KeyError, ValueError):
        return False
    return True


@dataclass(frozen=True)
class _Parcel:
    """Doubts that warn on arrival, since a process pool has no channel but a task's result."""

    sender: Sender
    doubts: Doubts

    def __reduce__(self) -> tuple[Any, ...]:
        return self.sender.send, (self.doubts,)
