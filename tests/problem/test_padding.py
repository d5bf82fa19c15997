"""Direct calls on nearby shapes share their compiled code, and show none of the padding."""

import pickle

import jax
import numpy as np
import pytest

import jaxmot
from jaxmot import costs
from tests import families, truth


def clouds(shape):
    return [np.random.default_rng(k).normal(size=(n, 2)) for k, n in enumerate(shape)]


@pytest.mark.parametrize(
    ("solve", "settings"),
    [
        (
            jaxmot.solve,
            [{}, {"accuracy": 0.1}, {"relative_accuracy": 0.1}, {"max_iterations": 999}],
        ),
        (jaxmot.solve_entropic, [{}, {"gamma": 0.1}, {"tolerance": 0.1}, {"max_iterations": 999}]),
    ],
)
def test_other_sizes_and_absent_numbers_compile_nothing(solve, settings, caplog):
    shapes = [(10, 30, 17), (29, 11, 12), (32, 32, 32), (1, 2, 3)]
    for shape, numbers in zip(shapes, settings, strict=True):
        caplog.clear()
        with jax.log_compiles():
            result = solve(costs.pairwise(clouds(shape)), **numbers)
            read = result.plan, result.marginal(1), result.pair_marginal(2, 0), *result.potentials
            drawn = np.asarray(result.sample(jax.random.key(0), 50))
        assert ("Compiling" in caplog.text) == (shape == shapes[0])
        assert result.shape == shape
        assert [x.shape for x in read] == [shape, shape[1:2], shape[::-2], *zip(shape)]
        assert (drawn < shape).all()
        np.testing.assert_allclose(read[2], truth.pair_marginal(read[0], 2, 0), atol=1e-6)


@pytest.mark.slow
def test_padding_changes_neither_the_entropic_result_nor_its_gradient(float64):
    points, marginals = clouds((5, 3, 4)), families.problem((5, 3, 4))[1]

    def loss(points):
        solution = jaxmot.solve_entropic(costs.pairwise(points), marginals, tolerance=1e-12)
        return (solution.plan**2).sum() + solution.value

    for ours, unpadded in zip(jax.grad(loss)(points), jax.jit(jax.grad(loss))(points), strict=True):
        np.testing.assert_allclose(ours, unpadded, atol=1e-9)


@pytest.mark.versions
def test_small_exact_problems_compile_nothing(compilations):
    jaxmot.solve_exact(costs.pairwise(clouds((50, 49, 48))))
    jaxmot.barycenter(clouds((20, 21, 22)))
    assert not compilations
    jaxmot.solve_exact(costs.pairwise(clouds((5, 4, 3)), lambda x, y: x @ y))
    assert compilations


@pytest.mark.slow
def test_a_chain_of_different_sizes_compiles_the_steps_of_an_even_one():
    def chain(sizes):
        points = clouds(sizes)
        return {
            (k, k + 1): truth.squared_distances(*points[k : k + 2]) for k in range(len(sizes) - 1)
        }

    products = lambda edges: (
        jax.jit(jaxmot.solve).lower(costs.graph(edges)).as_text().count("dot_general")
    )
    assert products(chain(range(5, 17))) == products(chain([16] * 12)) > 0

    edges = chain([2] * 9 + [40])  # its padded tensor could never be built
    solution = pickle.loads(pickle.dumps(jaxmot.solve(costs.graph(edges))))
    truth.assert_certified(solution, truth.graph_tensor(edges))
