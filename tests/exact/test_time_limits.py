"""`time_limit` and Ctrl-C on the real clock. Each problem would take far longer than the margin."""

import _thread
import select
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxmot
from jaxmot import costs
from jaxmot._exact.program import highs
from tests import truth

pytestmark = pytest.mark.filterwarnings("ignore::jaxmot.ConvergenceWarning")

LIMIT, MARGIN = 0.5, 4  # the promise is two seconds, and the machine may be busy


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def uneven(*shape):
    return np.random.default_rng(0).dirichlet(np.full(shape[1], 5), shape[0])


def ten_views():
    rng, things = np.random.default_rng(3), normal(12, 64)
    seen = (things[rng.random(12) < 0.7] for _ in range(10))
    return costs.pairwise([x + 0.5 * rng.normal(size=x.shape) for x in seen], costs.cosine)


LONG = {
    "simplex": lambda **o: jaxmot.solve_exact(costs.pairwise(normal(2, 30000, 2)), **o),
    "three tables": lambda **o: jaxmot.solve_exact(costs.pairwise(normal(3, 2500, 5)), **o),
    "tree": lambda **o: jaxmot.solve_exact(costs.chain(normal(60, 2000, 2)), **o),
    "long chain": lambda **o: jaxmot.solve_exact(
        costs.chain(normal(300, 80, 2)), uneven(300, 80), **o
    ),
    "interior points": lambda **o: jaxmot.solve_exact(costs.pairwise(normal(20, 60, 2)), **o),
    "barycenter": lambda **o: jaxmot.barycenter(normal(8, 2000, 4), **o),
    "many views": lambda **o: jaxmot.match(costs.pairwise(normal(10, 40, 8)), absent_cost=8, **o),
    "electrons": lambda **o: jaxmot.solve_exact(costs.coulomb([normal(400, 2)] * 10), **o),
    "risks": lambda **o: jaxmot.solve_exact(costs.of_sum(jnp.sin, normal(20, 5000) / 9), **o),
    "branching": lambda **o: jaxmot.match(normal(50, 50, 50), **o),
}


@pytest.fixture(autouse=True)
def _work_that_was_left_ends():
    yield
    for thread in threading.enumerate():
        if thread.name == "jaxmot":
            thread.join(20)
            assert not thread.is_alive()


@pytest.mark.parametrize("name", LONG)
def test_the_limit_holds(name):
    began = time.perf_counter()
    result = LONG[name](time_limit=LIMIT)
    assert time.perf_counter() - began < LIMIT + MARGIN
    assert not result.converged and result.lower_bound < result.cost < np.inf


@pytest.mark.parametrize("name", LONG)
def test_ctrl_c_stops_it(name):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    timer = threading.Timer(1, _thread.interrupt_main)
    began = time.perf_counter()
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            LONG[name](time_limit=30)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, before)
    assert time.perf_counter() - began < 1 + MARGIN


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.versions
def test_a_script_ends_on_a_real_signal():
    script = """
import jaxmot, numpy, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
print(flush=True)
try:
    jaxmot.match(numpy.random.default_rng(0).random((60, 60, 60)))
finally:
    print(flush=True)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "cwd": Path(__file__).parents[2]}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        try:
            process.stdout.readline()
            time.sleep(2)
            process.send_signal(signal.SIGINT)
            assert select.select([process.stdout], [], [], MARGIN)[0]
            # Python waits for HiGHS's next callback, since exiting under it would abort.
            assert process.communicate(timeout=20)[1].endswith(b"KeyboardInterrupt\n")
        finally:
            process.kill()


def test_work_that_was_left_does_not_starve_the_first_plan(monkeypatch):
    done = threading.Event()

    def busy(*_):  # as a long import is
        while not done.is_set():
            pass

    monkeypatch.setattr("jaxmot._exact.barycenter._best_plan", busy)
    began = time.perf_counter()
    try:
        jaxmot.barycenter(normal(200, 100, 2), uneven(200, 100), time_limit=LIMIT)
    finally:
        done.set()
    assert time.perf_counter() - began < LIMIT + MARGIN


def test_many_views_are_matched_well_before_any_bound_is_known():
    found, alone = (
        jaxmot.match(ten_views(), absent_cost=0.3, time_limit=1),
        0.3 * 9 * sum(ten_views().shape),
    )
    assert found.cost < 0.7 * alone


def test_every_interior_point_run_has_an_iteration_limit(monkeypatch):
    limits, run = [], highs.highspy.Highs.run

    def watched(self):
        limits.append(self.getOptionValue("ipm_iteration_limit")[1])
        return run(self)

    monkeypatch.setattr(highs.highspy.Highs, "run", watched)
    monkeypatch.setattr("scipy.optimize.linprog", None)
    jaxmot.barycenter(normal(5, 8, 4), max_entries=100)
    jaxmot.match(normal(8, 8, 8))
    assert limits and max(limits) <= 1000


@pytest.fixture
def stuck(monkeypatch):
    """Make a function hang from its nth call on, as a step that is too large would."""
    released = threading.Event()
    monkeypatch.setattr("jaxmot._exact.budget.GRACE", 0.05)

    def stick(module, name, after=0):
        calls, original = iter(range(after)), getattr(sys.modules[f"jaxmot._exact.{module}"], name)

        def hanging(*arguments, **options):
            if next(calls, None) is None:
                released.wait(60)
            return original(*arguments, **options)

        monkeypatch.setattr(f"jaxmot._exact.{module}.{name}", hanging)

    yield stick
    released.set()


def assert_true_bounds(vertex, tensor, marginals, prices=None):
    prices, paid = [None] * tensor.ndim if prices is None else prices, 0
    for k, c in enumerate(truth.price_rows(prices, tensor.shape)):
        matched = np.bincount(vertex.indices[:, k], vertex.masses, tensor.shape[k])
        np.testing.assert_allclose(matched + vertex.unmatched[k], marginals[k], atol=1e-12)
        paid += 0 if c is None else c @ vertex.unmatched[k]
        assert c is not None or not vertex.unmatched[k].any()
    assert vertex.cost == pytest.approx(paid + vertex.masses @ tensor[*vertex.indices.T])
    assert vertex.lower_bound <= truth.partial_optimum(tensor, marginals, prices) + 1e-9
    assert not (truth.outer_sum(vertex.potentials) > tensor).any()


X = normal(3, 6, 2)
EVERY_KIND = {
    "tensor": normal(6, 6, 6),
    "pairwise": costs.pairwise(X),
    "barycentric": costs.barycentric(X, [1, 2, 3]),
    "electrons": costs.coulomb([X[0]] * 3),
    "cosine": costs.pairwise(X, costs.cosine),
    "own": costs.chain(X, lambda x, y: jnp.sum(x - 2 * y), closed=True),
    "function": costs.from_function(lambda x, y, z: x @ y - z[0], X),
    "graph": costs.graph({(0, 1): costs.grid([[0, 1], [0, 2, 3]]), (2, 1): normal(6, 6)}),
    "sparse": scipy.sparse.csr_array(np.triu(np.tril(normal(6, 6), 3), -3)),
}


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_the_first_plan_needs_no_table(kind, stuck, float64):
    cost = EVERY_KIND[kind]
    tensor = np.asarray(cost.dense()) if hasattr(cost, "dense") else cost
    tensor = np.where(cost.toarray(), cost.toarray(), np.inf) if kind == "sparse" else tensor
    stuck("problem", "host_form")
    stuck("matching.match", "host_form")
    weights = [np.array([0, 1, 1, 1, 1, 1.0])] * tensor.ndim
    more, mixed = [(k + 1) * p for k, p in enumerate(weights)], [None, -1.0, 2.0][: tensor.ndim]
    for marginals, prices in [(weights, None), (more, 0.5), (more, mixed)]:
        vertex = jaxmot.solve_exact(cost, marginals, unmatched_cost=prices, time_limit=0.01)
        assert_true_bounds(vertex, tensor, marginals, prices)
        assert not vertex.converged

    matching = jaxmot.match(cost, unmatched_cost=3.0, time_limit=0.01)
    left = 3.0 * tensor.ndim * (6 - len(matching.indices))
    assert matching.cost == pytest.approx(tensor[*matching.indices.T].sum() + left)
    best = truth.partial_optimum(tensor, [np.ones(6)] * tensor.ndim, 3.0, integral=True)
    assert matching.lower_bound <= best and not matching.converged


def test_before_any_table_each_point_may_be_a_tuple_by_itself(stuck):
    stuck("matching.match", "host_form")
    matching = jaxmot.match(costs.chain(X), absent_cost=0.5, time_limit=0.01)
    assert (matching.cost, matching.lower_bound, len(matching.indices)) == (0.5 * 24, 0, 18)


@pytest.mark.parametrize(
    ("kind", "module", "name", "after"),
    [
        ("pairwise", "program.optimise", "generate_columns", 0),
        ("pairwise", "program.column_generation", "_add_cheaper", 0),
        ("graph", "program.optimise", "generate_columns", 1),
    ],
)
def test_a_step_that_hangs_loses_nothing_found_before_it(kind, module, name, after, stuck, float64):
    marginals, cost = [np.array([0, 1, 2, 1, 3, 1.0])] * 3, EVERY_KIND[kind]
    stuck(module, name, after)
    vertex = jaxmot.solve_exact(cost, marginals, time_limit=0.5)
    assert_true_bounds(vertex, np.asarray(cost.dense()), marginals)
    assert vertex.lower_bound > -np.inf and vertex.lower_bound != 0


def test_a_barycenter_keeps_its_plan_and_its_pairs_bound(stuck):
    points = normal(5, 8, 4)
    whole = jaxmot.barycenter(points, max_entries=100)
    stuck("barycenter", "generate_columns")
    found = jaxmot.barycenter(points, max_entries=100, time_limit=1)
    assert found.lower_bound == whole.lower_bound and whole.cost <= found.cost < 1.1 * whole.cost


def test_without_an_allowed_plan_in_time_the_error_says_so(stuck):
    cost = np.where(np.eye(4)[[1, 0, 3, 2]], 1, np.inf)
    stuck("problem", "host_form")
    stuck("matching.match", "host_form")
    for solve in (jaxmot.solve_exact, jaxmot.match):
        with pytest.raises(ValueError, match="avoids the forbidden tuples was found.*time_limit"):
            solve(cost, time_limit=0.01)
