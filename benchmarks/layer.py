"""`solve_entropic` and its derivatives beside the peers, from points to result."""

import itertools

from benchmarks import problems, uses
from benchmarks.race import race


def value_and_gradient():
    for name in ["iris", "digits", "128^3"]:
        points, weights = problems.named(name)
        yield from race(
            uses.layer(name, points, weights, 0.05 * problems.host_tensor(points).std())
        )


def embeddings():
    three = [(3, 64, 256), (3, 96, 768), (3, 192, 384), (3, 256, 256)]
    for shape in [*three, (4, 64, 256), (2, 1024, 256)]:
        yield from race(uses.embeddings(*shape))


def divergence():
    for n, d in itertools.product([100, 1000, 4000], [2, 64]):
        yield from race(uses.divergence(n, d))


def batch():
    for shape in [(256, 3, 16), (1024, 2, 16), (256, 2, 100)]:
        yield from race(uses.batch(*shape))


def large_clouds():
    for shape in [(2, 6000, 2), (2, 14_000, 30), (2, 30_000, 2), (5, 10_000, 2)]:
        yield from race(uses.clouds(*shape))
