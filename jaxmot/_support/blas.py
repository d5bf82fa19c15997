"""Small matrices on one thread. A second spins between calls, and slows the work around them."""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_controller = functools.cache(ThreadpoolController)  # finding the libraries takes a while
_setting = threading.Lock()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the process's, so of calls that overlap only the first sets and restores it."""
    with contextlib.ExitStack() as stack:
        if _setting.acquire(blocking=False):
            stack.callback(_setting.release)
            stack.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield
