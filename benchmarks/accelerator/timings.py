"""The three uses at sizes that fill a card, beside the peers and the device's floor."""

import math
import traceback

import jax

from benchmarks import uses
from benchmarks.accelerator import floors
from benchmarks.race import race

# Each list has the size for a quick run, and then those for a whole one.
LAYER = [(3, 48, 64), (3, 256, 256), (3, 1024, 512), (4, 128, 256), (2, 16_384, 512)]
BATCHES = [(64, 2, 16), (8192, 3, 16), (2048, 3, 48), (8192, 2, 64)]
CLOUDS = [(3, 600, 30), (2, 10_000, 30), (8, 20_000, 30), (2, 100_000, 30)]


def layer(quick):
    for m, n, d in LAYER[:1] if quick else LAYER[1:]:
        yield from _timed(uses.embeddings(m, n, d), quick, _all_pairs(m, n, d, 1), True)


def batches(quick):
    for count, m, n in BATCHES[:1] if quick else BATCHES[1:]:
        yield from _timed(uses.batch(count, m, n), quick, _all_pairs(m, n, 3, count), False)


def clouds(quick):
    for m, n, d in CLOUDS[:1] if quick else CLOUDS[1:]:
        yield from _timed(uses.clouds(m, n, d), quick, _all_pairs(2, n, d, m - 1), True)


def _all_pairs(m, n, d, count):
    """The work of so many problems. Among three clouds or more, an entry is one of a product."""
    sizes = {"pairs": count * math.comb(m, 2) * n**2, "entries": count * n**m}
    return sizes | {"depth": d if m == 2 else 1, "dimension": d}


def _timed(task, quick, work, has_gradient):
    try:
        ours, *peers = race(task, rounds=3)
    except Exception:
        yield {"problem": task.name, "solver": "jaxmot", "failure": traceback.format_exc()}
        return
    finally:
        jax.clear_caches()
    rates, iterations = floors.measured(quick), ours["iterations"]
    least = floors.floor(rates, **work, iterations=iterations, has_gradient=has_gradient)
    yield from (ours, *peers)
    yield {
        "problem": task.name,
        "solver": "the floor",
        "s": least,
        "times as long": least / ours["s"],
    }
