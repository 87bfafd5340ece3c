"""Progress bars and notices, which the command listens to. From Python, nothing is shown."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import TypeAlias

Advance: TypeAlias = Callable[[float], None]
Listener: TypeAlias = Callable[[str, float | None], AbstractContextManager[Advance]]

_listener: ContextVar[Listener | None] = ContextVar("lowdim_progress", default=None)

_announcer: ContextVar[Callable[[str], None] | None] = ContextVar("lowdim_notices", default=None)


def stage(description: str, total: float | None = None) -> AbstractContextManager[Advance]:
    """Open a stage of ``total`` units of work; call what it yields with each amount done."""
    listener = _listener.get()
    return nullcontext(lambda done: None) if listener is None else listener(description, total)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Send the stages of this thread to ``listener``, or with None, silence them."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def announce(notice: str) -> None:
    """Show a notice at once, such as that a long job will save nothing."""
    if (announcer := _announcer.get()) is not None:
        announcer(notice)


@contextmanager
def announcing(announcer: Callable[[str], None]) -> Iterator[None]:
    token = _announcer.set(announcer)
    try:
        yield
    finally:
        _announcer.reset(token)
