"""Algorithm 2."""

import jax
import numpy as np
import pytest

import jaxmot
from tests import families, transcription, truth


@pytest.mark.parametrize("shape", [(7, 5), (4, 4, 4), (3, 1, 4, 2, 3, 2)])
def test_exact_marginals_no_negative_entry_and_lemma_6(shape, dtype):
    for seed in range(60):
        rng = np.random.default_rng(seed)
        weights = list(families.WEIGHTS)[seed % 3]
        marginals = families.problem(shape, dtype, weights=weights, seed=seed)[1]
        plan = truth.outer_product(marginals) * rng.lognormal(0, 10.0 ** -(seed % 4), shape)
        plan = (plan if seed % 5 else (rng.random(shape) < 0.2) / plan.size).astype(dtype)
        rounded = jaxmot.round_plan(plan, marginals)
        assert rounded.dtype == dtype
        truth.assert_feasible(rounded, marginals)
        error = sum(np.abs(truth.marginal(plan, k) - p).sum() for k, p in enumerate(marginals))
        assert np.abs(rounded - plan).sum() <= 2 * error + 10 * np.finfo(dtype).eps


def test_correction_the_first_loop_covers_every_axis(float64):
    broken = 0
    for seed in range(20):
        plan, marginals = families.problem((4, 4, 4), seed=seed)
        plan /= plan.sum()
        broken += transcription.algorithm_2(plan, marginals, printed_loop=True).min() < 0
        expected = transcription.algorithm_2(plan, marginals)
        np.testing.assert_allclose(jaxmot.round_plan(plan, marginals), expected, atol=1e-15)
    assert broken > 0


@pytest.mark.parametrize("missing", [0, 2**-22], ids=["feasible", "the power underflows"])
def test_correction_each_factor_is_normalised(missing):
    plan, marginals = np.full((2,) * 8, (1 - missing) / 256, np.float32), [np.full(2, 0.5)] * 8
    assert np.isnan(transcription.algorithm_2(plan, marginals, printed_output=True)).all()
    np.testing.assert_allclose(jaxmot.round_plan(plan, marginals), 1 / 256, rtol=1e-6)


def test_any_total_mass_and_an_empty_plan():
    rounded = jaxmot.round_plan(np.zeros((2, 2)), [[3, 1], [2, 2]])
    np.testing.assert_allclose(rounded, [[1.5, 1.5], [0.5, 0.5]])


def test_bad_input():
    with pytest.raises(ValueError, match=r"marginals\[1\] has shape \(3,\).*plan.*\(2, 2\)"):
        jaxmot.round_plan(np.eye(2), [None, np.ones(3)])
    with pytest.raises(ValueError, match=r"plan must be .* -1 at index \[0, 0\]"):
        jaxmot.round_plan(-np.eye(2))
    with pytest.raises(ValueError, match="equal, positive totals"):
        jaxmot.round_plan(np.eye(2), [[1, 1], [1, 2]])
    assert np.isnan(jax.jit(jaxmot.round_plan)(-np.eye(2))).all()
