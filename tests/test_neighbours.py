"""What jaxmot asks of the other libraries in a process, and what it leaves as it was."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import proclimits
import pytest
import threadpoolctl

import jaxmot
from jaxmot import constraints, costs
from jaxmot._costs.snapshot import snapshot
from jaxmot._exact.constrained import optimise
from jaxmot._planner.limits import host_memory

ON_A_DEVELOPMENT_BUILD = """
import builtins, os, sys
import jax, numpy as np

released, jax.__version__ = jax.__version__, jax.__version__ + ".dev20261230"
import jaxmot

settings, rng = dict(os.environ), np.random.default_rng(0)
cost, weights = rng.random((30, 40)), [rng.dirichlet(np.ones(n)) for n in (30, 40)]
vertex = jaxmot.solve_exact(cost, weights)
assert "jaxmot._pot.utils" in sys.modules and "ot" not in sys.modules
assert not hasattr(builtins, "tried") and os.environ == settings

jax.__version__ = released
import ot

assert vertex.converged and abs(vertex.cost - ot.emd2(*weights, cost)) < 1e-12
assert isinstance(ot.emd([], [], jax.numpy.eye(2)), jax.Array)
assert ot.lp.emd_wrap.__name__ == "ot.lp.emd_wrap"
assert ot.lp.emd_wrap.dist(np.ones((1, 1)), np.full((1, 1), 3.0)) == 4
assert set(builtins.tried) == {"torch", "tensorflow"}
"""


def test_the_network_simplex_needs_none_of_pots_backends_and_takes_none_away(tmp_path):
    for name in ("torch", "tensorflow"):
        (tmp_path / f"{name}.py").write_text(
            f"import builtins\nvars(builtins).setdefault('tried', []).append({name!r})\n"
            "raise ImportError"
        )
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    subprocess.run([sys.executable, "-c", ON_A_DEVELOPMENT_BUILD], env=environment, check=True)


def test_blas_keeps_its_threads_during_a_solve(monkeypatch):
    threads = lambda: [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    seen, guess = [], optimise.interior_point
    monkeypatch.setattr(optimise, "interior_point", lambda *x: seen.append(threads()) or guess(*x))
    x, y = np.linspace(93, 107, 40), np.linspace(90, 110, 60)
    with threadpoolctl.threadpool_limits(2):
        jaxmot.solve_exact(abs(y - x[:, None]), constraints=[constraints.martingale([x, y])])
        assert {*np.ravel(seen), *threads()} == {2}


def test_a_containers_memory_limit_counts(monkeypatch):
    assert 2**28 < host_memory() < np.inf
    budget = type("Budget", (), {"limit": 2**20})
    monkeypatch.setattr(proclimits, "get_memory_budget", lambda: budget)
    host_memory.cache_clear()
    try:
        with pytest.raises(MemoryError, match="0.000977 GiB"):
            jaxmot.solve_exact(np.zeros((50, 50, 50)))
    finally:
        host_memory.cache_clear()


@pytest.fixture(params=[False, True], ids=["as released", "as it will be"])
def derivative_rules(request):
    """Newer JAX can write custom derivatives and checkpoints in another form."""
    flags = {"jax_custom_jvp3", "jax_custom_vjp3", "jax_remat3"} & jax.config.values.keys()
    if request.param and not flags:
        pytest.skip("this JAX has one form")
    before = {flag: jax.config.values[flag] for flag in flags}
    for flag in flags:
        jax.config.update(flag, request.param)
    yield
    for flag, value in before.items():
        jax.config.update(flag, value)


@pytest.mark.versions
@pytest.mark.parametrize("wrap", [lambda f: f, jax.checkpoint], ids=["plain", "checkpoint"])
def test_a_function_with_a_custom_derivative_keeps_its_bound(wrap, derivative_rules):
    losses = [np.linspace(0, 1, 50)] * 12
    cost = costs.of_sum(wrap(lambda total: jax.nn.relu(total - 5)), losses)
    vertex = jaxmot.solve_exact(cost, relative_accuracy=0.05)
    assert 0.95 <= vertex.lower_bound <= 1 + 1e-9  # all sums can be 6, the mean


@pytest.mark.versions
def test_snapshots_are_equal_just_if_a_function_and_its_derivative_are(derivative_rules):
    def taken(slope):
        rounded = jax.custom_jvp(lambda a: jnp.round(a))
        rounded.defjvps(lambda tangent, *_: slope * tangent)
        return snapshot(lambda x, y: jax.nn.relu(rounded(x - y)), [jnp.ones(2)] * 2)[0]

    assert taken(1.0) == taken(1.0) != taken(2.0)


@pytest.mark.versions
def test_jit_can_tell_apart_classes_whose_fields_are_alike():
    ones = np.ones((1, 2))
    bounded, seen = constraints.linear([0], ones, 1, 2), constraints.measured([0], ones, 1, 2)
    assert jax.tree.structure(bounded) != jax.tree.structure(seen)
    assert jax.tree.structure(bounded) == jax.tree.structure(constraints.linear([0], ones, 0, 3))
