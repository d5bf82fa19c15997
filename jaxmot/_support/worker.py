"""Work in a thread of its own, which its caller can leave at any moment.

A pass over a large table, a compilation, or a solver of SciPy's or POT's cannot be interrupted. The
caller only waits, so it notices a deadline or Ctrl-C whatever is running. Work that was left ends
at its next `checkpoint`.
"""

import atexit
import contextlib
import contextvars
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, wait
from typing import Any, Generic, Self, TypeVar

import jax

T = TypeVar("T")

POLL = 0.05  # seconds; on Windows, and in some notebooks, Ctrl-C does not end a wait

# Seconds for work that was left to reach a checkpoint: in the call, and again as Python exits.
PARTING, EXITING = 0.2, 1.0

NAME = "jaxmot"

_left = contextvars.ContextVar[threading.Event]("left")
_awaited = set[threading.Thread]()


def is_left() -> bool:
    return (left := _left.get(None)) is not None and left.is_set()


def checkpoint() -> None:
    """End this work if nobody is waiting for it."""
    if is_left():
        raise CancelledError


@contextlib.contextmanager
def awaited_at_exit() -> Iterator[None]:
    """For C++ code that calls back: once Python is shutting down, that aborts the process."""
    _awaited.add(thread := threading.current_thread())
    try:
        yield
    finally:
        _awaited.discard(thread)


@atexit.register
def _let_work_end() -> None:
    for thread in threading.enumerate():
        if thread.name == NAME:
            thread.join(None if thread in _awaited else EXITING)


class Worker(Generic[T]):
    """Runs during a `with` block."""

    def __init__(self, work: Callable[[], T]):
        self._work, self._outcome, self._left = work, Future[T](), threading.Event()
        run = contextvars.copy_context().run
        self._thread = threading.Thread(target=run, args=[self._run], name=NAME, daemon=True)

    def _run(self) -> None:
        _left.set(self._left)
        try:
            self._outcome.set_result(self._work())
        except CancelledError:
            pass  # its traceback would keep the tables alive
        except BaseException as error:
            self._outcome.set_exception(error)

    def __enter__(self) -> Self:
        try:
            self._thread.start()
        except KeyboardInterrupt:
            self._left.set()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._left.set()
        self._thread.join(PARTING)

    def ends_by(self, moment: float) -> bool:
        """Wait, at most until `time.perf_counter` reads this."""
        while not self._outcome.done() and (seconds := moment - time.perf_counter()) > 0:
            wait([self._outcome], min(seconds, POLL))  # an interrupted `join` loses the thread
        return self._outcome.done()

    def result(self) -> T:
        return self._outcome.result()


def on_the_cpu() -> Any:
    """Where the host's solvers run JAX, whatever the default device is."""
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        return contextlib.nullcontext()
