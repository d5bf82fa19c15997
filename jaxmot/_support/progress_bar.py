"""A live bar, fed by host callbacks from inside compiled loops. A batch in lockstep shares one."""

import functools
import threading
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmot._support.advice import optional_module
from jaxmot._support.control import over_batch

INTERVAL = 64  # iterations between updates

_open: list[Any] = []
_lock = threading.Lock()  # callbacks come from several threads
_furthest, _on_average = over_batch(jnp.max), over_batch(jnp.mean)


def require_tqdm() -> Any:
    missing = "progress=True needs tqdm: install it, or the 'progress' extra"
    return optional_module("tqdm.auto", missing).tqdm


def _draw(iteration: Any, fraction: Any, last: bool = False) -> None:
    with _lock:
        if not _open:
            layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            _open.append(require_tqdm()(total=100, desc="jaxmot", bar_format=layout))
        bar = _open[0]
        bar.set_postfix_str(f"iteration {int(iteration)}", refresh=False)
        bar.update(max(int(100 * fraction) - bar.n, 0))
        if last:
            _open.pop().close()


def report(iteration: Array, start: Array | float, now: Array, goal: Array) -> None:
    """Show how far, on a log scale, a quantity has fallen from `start` towards `goal`."""
    fraction = jnp.nan_to_num(jnp.log(start / now) / jnp.log(start / goal)).clip(0, 0.99)
    shown = _furthest(iteration), _on_average(fraction)
    draw = lambda: jax.debug.callback(_draw, *shown)
    lax.cond(shown[0] % INTERVAL == 0, draw, lambda: None)


def finish(iteration: Array, converged: Array) -> None:
    shown = _furthest(iteration), _on_average(converged.astype(jnp.float32))
    jax.debug.callback(functools.partial(_draw, last=True), *shown)
