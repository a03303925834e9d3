"""The start must draw what its density says, since the weights and the evidence divide by that."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_partitions as pmp
from pymc_partitions.annealing.start import Shares
from pymc_partitions.linear import tuning
from pymc_partitions.linear.smc.pilot import fit_parts
from pymc_partitions.linear.smc.start import Start, keys

N = 40_000


def fitted_start(n_levels, n_doses, gap, groupings=None):
    """Return the space, the start, and its broad part, fitted to states that no pilot found."""
    rng = np.random.default_rng(0)
    a, b, _ = np.indices((n_levels, n_doses, 3)).reshape(3, -1)
    data = pd.DataFrame({"a": a, "b": b, "y": rng.normal(gap * (a % 2) * (1 + b))})
    target = pmp.build_model("y ~ pool(unordered(a), b)", data).block._target
    space = target.groupings
    groupings = space.draw_uniform(60, rng) if groupings is None else np.tile(groupings, (60, 1))
    scales = target.scales.typical + rng.normal(0, 0.3, (60, len(target.scales.names)))
    scales[:, 0] += np.log(gap)
    scales[:, target.scales.sets_noise] = rng.normal(0, 0.1, (60, 1))
    broad, of_scales = fit_parts(target, groupings, scales)
    shares = Shares(seeds=0.1, ring=0.1, uniform=0.1, broad=0.7)
    start = Start(space, shares, groupings[:1], np.zeros(1), broad, of_scales)
    return space, start, broad, scales


@pytest.fixture(params=[3, 99], ids=["by the rows", "by the pilots"])
def small(request, monkeypatch):
    monkeypatch.setattr(tuning, "MANY_LEVELS", request.param)
    return fitted_start(5, 2, 1.0)


def chances(broad, groupings, scales):
    """Return each (grouping, band)'s, at one value of the scales."""
    n = len(groupings)
    return np.exp(broad.fill(np.array(groupings), np.tile(scales, (n, 1)), np.full(n, -1), None))


def drawn(space, broad, scales):
    rng, groupings = np.random.default_rng(1), np.zeros((N, space.n_levels), dtype=np.int32)
    logs = broad.fill(groupings, np.tile(scales, (N, 1)), broad.draw_bands(N, rng), rng)
    np.testing.assert_allclose(np.exp(logs[:500]), chances(broad, groupings[:500], scales))
    return groupings


def test_the_broad_part_sums_to_one_and_draws_each_partition_as_often_as_it_says(small):
    space, _, broad, scales = small
    listed = space.listed()
    expected = chances(broad, listed, scales[0]).sum(axis=1)
    assert len(listed) == 52 * 2
    assert expected.sum() == pytest.approx(1)
    counts = (keys(drawn(space, broad, scales[0]))[:, None] == keys(listed)).sum(axis=0)
    assert stats.chisquare(counts, N * expected).pvalue > 1e-4


def test_a_known_density_over_the_start_averages_to_one(small):
    space, start, _, scales = small
    groupings, own, log_density = start.draw(N, np.random.default_rng(1))
    np.testing.assert_allclose(log_density, start.log_density(groupings, own))
    known = stats.norm(scales.mean(axis=0), 0.8 * scales.std(axis=0)).logpdf(own).sum(axis=1)
    ratio = np.exp(known - space.log_size() - log_density)
    assert stats.sem(ratio) < 0.02
    assert abs(ratio.mean() - 1) < 4 * stats.sem(ratio)


def test_the_rows_sort_a_long_factor_into_its_two_kinds_as_often_as_the_density_says():
    """Its chances are multiplied in several runs, and it has too many partitions to list."""
    truth = np.array([*np.arange(40) % 2, 40, 41], dtype=np.int32)
    space, _, broad, scales = fitted_start(40, 2, 5.0, truth)
    expected = chances(broad, truth[None], scales[0]).sum()
    count = (drawn(space, broad, scales[0]) == truth).all(axis=1).sum()
    assert expected > 0.05
    assert stats.binomtest(count, N, expected).pvalue > 1e-4


def test_many_levels_can_be_drawn_as_one_group():
    one = np.array([0] * 200 + [200, 201], dtype=np.int32)
    _, _, broad, scales = fitted_start(200, 2, 0.1, one)
    assert chances(broad, one[None], scales[0]).sum() > 0.1
