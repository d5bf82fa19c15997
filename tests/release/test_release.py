"""Programs written against each release keep working, and what they stored still opens."""

import functools
import gzip
import io
import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmot
from jaxmot import _old_paths, pdaam
from tests.release import reading, recording

HERE = Path(__file__).parent
FOLDERS = {1: HERE, 2: HERE / "version_2", 3: HERE / "version_3"}
# Another JAX can break how arrays and pytrees unpickle, which is the same in every structure.
ONE_OF_EACH = "dense", "solution_own", "vertex", "barycenter", "matching"
SLOW_TO_READ = "products", "grid", "operators", "quadrature", "either", "working_set"


def marks_of(name):
    versions, slow = name.endswith(ONE_OF_EACH), name.endswith(SLOW_TO_READ)
    return [pytest.mark.versions] * versions + [pytest.mark.slow] * slow


RESULTS = [
    pytest.param(version, path.stem, marks=marks_of(path.stem))
    for version, folder in FOLDERS.items()
    for path in sorted(folder.glob("*.pickle"))
    if path.stem not in ("costs", "constraints", "paused")
]
EXPORTS = [
    pytest.param(version, name, marks=[pytest.mark.slow] * (name not in ("dense", "listed")))
    for version, folder in FOLDERS.items()
    for name in sorted(path.name.split(".")[0] for path in folder.glob("*.export.gz"))
]


@functools.cache
def stored(version, file="values.npz"):
    return dict(np.load(FOLDERS[version] / file))


def load(version, name):
    return pickle.loads((FOLDERS[version] / f"{name}.pickle").read_bytes())


def read_beside(values, name, result, version):
    """Each thing that a result offers, with its stored value."""
    found = {f"{name}/{key}": value for key, value in reading.read(result, version).items()}
    assert found.keys() == {key for key in values if key.startswith(f"{name}/")}
    return [(key, value, values[key]) for key, value in found.items()]


@pytest.mark.parametrize("version", FOLDERS)
@pytest.mark.versions
def test_every_released_call_still_binds(version):
    now, text = reading.interface(jaxmot), (FOLDERS[version] / "interface.json").read_text("utf-8")
    for name, released in json.loads(text).items():
        positional = lambda parameters: [p[0] for p in parameters if p[1] != "KEYWORD_ONLY"]
        required = lambda parameters: {p[0] for p in parameters if p[2] == "_empty"}
        assert positional(now[name])[: len(positional(released))] == positional(released), name
        assert {p[0] for p in released} <= {p[0] for p in now[name]}, name
        assert required(now[name]) <= required(released), name


@pytest.mark.parametrize(("version", "name"), RESULTS)
def test_a_pickled_result_has_the_same_values(version, name):
    result = load(version, name)
    assert type(result) is getattr(jaxmot, type(result).__name__)
    assert repr(result).startswith(type(result).__name__)
    copies = [result, pickle.loads(pickle.dumps(result))]
    if hasattr(result, "status"):
        copies.append(jax.jit(lambda x: x)(result))
    if hasattr(result, "sample"):
        assert result.sample(jax.random.key(0), 3).shape[-2:] == (3, len(result.shape))
    if name.startswith("entropic") and not result.converged.shape:
        found = np.exp(result.log_pair_marginal(1, 0))
        np.testing.assert_allclose(found, result.pair_marginal(1, 0), rtol=1e-4, atol=1e-30)
    # A plan that is not stored is evaluated again, from exponents that round by eps / γ.
    unstored = name.endswith(("operators", "own", "grid", "quadrature", "either", "working_set"))
    for copy in copies:
        for key, value, expected in read_beside(stored(version), name, copy, version):
            rtol = 1e-3 if unstored and ("plan" in key or "marginal" in key) else 2e-6
            np.testing.assert_allclose(value, expected, rtol=rtol, atol=1e-9, err_msg=key)


@pytest.mark.parametrize("version", FOLDERS)
@pytest.mark.versions
def test_a_pickled_cost_has_the_same_values(version):
    for name, cost in load(version, "costs").items():
        np.testing.assert_allclose(cost.dense(), stored(version)[f"costs/{name}"], rtol=2e-6)


def test_pickled_constraints_give_the_stored_vertex():
    stored_vertex, own = load(3, "vertex"), load(3, "constraints")
    for old, new in zip(own, recording.every_constraint(), strict=True):
        jax.tree.map(np.testing.assert_array_equal, old, new)
    vertex = jaxmot.solve_exact(
        jaxmot.costs.chain(recording.CLOUDS), free=[2], constraints=own[1:3]
    )
    assert vertex.cost == pytest.approx(stored_vertex.cost, rel=1e-9)


@pytest.mark.parametrize("version", FOLDERS)
def test_a_pickled_loop_of_the_papers_steps_goes_on(version):
    problem, state, plan, code = load(version, "paused")
    np.testing.assert_allclose(pdaam.plan(problem, pdaam.step(problem, state)), plan, atol=1e-6)
    assert code is jaxmot.Status.INFEASIBLE


def test_every_old_path_is_one_that_a_stored_file_names():
    named = set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            named.update([module.removeprefix("jaxmot."), name])
            return super().find_class(module, name)

    for path in HERE.rglob("*.pickle"):
        Listing(io.BytesIO(path.read_bytes())).load()
    listed = {*_old_paths.GONE.split(), *_old_paths.MOVED, *(x.__name__ for x in _old_paths.OTHERS)}
    assert listed - named == set()


@pytest.fixture
def expired_exports():
    """From six months on, JAX reads its own older format only on request."""
    flags = jax.config.values.keys() & {"jax_export_deserialize_expired_versions"}
    for flag in flags:
        jax.config.update(flag, True)
    yield
    for flag in flags:
        jax.config.update(flag, False)


@pytest.mark.parametrize(("version", "name"), EXPORTS)
@pytest.mark.versions
def test_a_serialised_export_runs_and_returns_a_whole_result(version, name, expired_exports):
    data = gzip.decompress((FOLDERS[version] / f"{name}.export.gz").read_bytes())
    values = stored(version, "returned.npz")
    result = jax.export.deserialize(bytearray(data)).call(values["clouds"])
    assert result.converged and type(result) is getattr(jaxmot, type(result).__name__)
    # Another compiler rounds differently, so the solve takes another path to the same accuracy.
    of_the_path = ("iterations", "history", "gap", "marginal_error")
    for key, value, expected in read_beside(values, name, result, version):
        assert value.shape == expected.shape
        if not key.endswith(of_the_path):
            atol = 0.02 * np.abs(expected).max()
            np.testing.assert_allclose(value, expected, atol=atol, err_msg=key)
