from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest, bootstrap

from harness._report.analysis import stats
from harness._report.analysis.frontier import aup, undominated


def test_mcnemar_and_wilson_on_known_values():
    assert stats.mcnemar(9, 1) == stats.mcnemar(1, 9) == pytest.approx(22 / 1024)
    assert stats.mcnemar(0, 0) == 1
    assert stats.wilson(81, 263) == pytest.approx((0.2553, 0.3662), abs=1e-4)


@given(st.integers(0, 60), st.integers(1, 60))
def test_the_one_sided_test_is_the_exact_binomial(lost, gained):
    assert stats.mcnemar_worse(lost, gained) == pytest.approx(
        binomtest(lost, lost + gained, alternative="greater").pvalue
    )


@given(st.integers(0, 60), st.integers(0, 60))
def test_the_quick_test_is_the_exact_one(lost, gained):
    assert stats.quick_mcnemar(lost, gained) == pytest.approx(stats.mcnemar(lost, gained))


def test_holm_on_known_values():
    assert stats.holm([0.01, 0.04, 0.03, 0.005]) == pytest.approx([0.03, 0.06, 0.06, 0.02])
    assert stats.holm([]) == []


@given(st.lists(st.floats(0, 1), min_size=1))
def test_holm_lies_between_no_correction_and_bonferroni(p_values):
    for raw, adjusted in zip(p_values, stats.holm(p_values), strict=True):
        assert raw <= adjusted <= min(1, raw * len(p_values))


@pytest.mark.parametrize(("total", "disagreements", "alpha"), [(164, 0, 0.05), (164, 12, 0.05), (1319, 90, 0.002)])
def test_the_detectable_difference_is_found_four_times_in_five(total, disagreements, alpha):
    noise, size = disagreements / total, stats.detectable(total, disagreements, alpha)
    draws = np.random.default_rng(0).multinomial(total, [noise / 2 + size, noise / 2, 1 - noise - size], 20_000)
    found = [2 * stats.mcnemar_worse(lost, gained) <= alpha for lost, gained, _ in draws]
    assert np.mean(found) == pytest.approx(0.8, abs=0.012)


def test_five_samples_can_detect_nothing():
    assert stats.detectable(5, 0, 0.05) is None
    assert stats.detectable(50, 50, 0.05) is None


def test_the_bootstrap_agrees_with_scipy_and_keeps_samples_paired():
    rng = np.random.default_rng(1)
    tokens, seconds = rng.integers(10, 300, 80), rng.lognormal(0, 1, 80)
    noisy = np.array([tokens, seconds * rng.uniform(0.2, 0.6, 80), tokens, seconds])
    steady = np.array([tokens, seconds / 3, tokens, seconds])
    few = steady * (np.arange(80) < 9)
    ours, exact, none = stats.ratio_intervals(np.array([noisy, steady, few]))

    def speedup(*terms, axis):
        a, b, c, d = (term.sum(axis) for term in terms)
        return a * d / (b * c)

    theirs = bootstrap(tuple(noisy), speedup, paired=True, method="percentile", random_state=rng).confidence_interval
    assert ours == pytest.approx(tuple(theirs), rel=0.015)
    assert exact == pytest.approx((3, 3))  # Unpaired, the spread of the seconds would show.
    assert none is None


def test_aup_on_known_values():
    assert aup([(4, 76), (1, 80), (2, 78)], 80) == pytest.approx(293.9598, abs=1e-4)
    assert aup([(1, 80), (2, 78), (4, 76), (9, 74.9)], 80) == pytest.approx(293.9598, abs=1e-4)
    assert aup([(2.5, 60)], 90) == 150
    assert aup([(1, 0), (2, 0)], 0) == 0


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), min_size=1))
def test_the_frontier_falls_and_covers_every_point(points):
    frontier = sorted({point for point, kept in zip(points, undominated(points), strict=True) if kept})
    assert all(x < next_x and y > next_y for (x, y), (next_x, next_y) in pairwise(frontier))
    assert all(any(x >= own_x and y >= own_y for x, y in frontier) for own_x, own_y in points)
