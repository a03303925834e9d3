"""The compiled priors and sds of the scales, against SciPy and the formulas written out."""

import numpy as np
import pytest
from scipy import stats

from pymc_partitions.families.distributions import HalfNormal, InverseGamma, LogLogistic, LogNormal
from pymc_partitions.linear import step_prior
from pymc_partitions.linear.scales import Scales, Sd

LOGS = np.linspace(-4, 3, 15)


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        (LogNormal(0.7, 1.3), stats.lognorm(1.3, scale=np.exp(0.7))),
        (HalfNormal(2.5), stats.halfnorm(scale=2.5)),
        (InverseGamma(1.5, 0.4), stats.invgamma(1.5, scale=0.4)),
        (LogLogistic(2.0, 0.5), stats.fisk(2.0, scale=2.0)),
    ],
)
def test_a_prior_is_the_density_of_the_logarithm(prior, expected):
    found = Scales({"s": prior}, [], Sd.of("s")).log_density(LOGS[:, None], np.zeros(len(LOGS)))
    np.testing.assert_allclose(found, expected.logpdf(np.exp(LOGS)) + LOGS)


def test_pooled_levels_thin_the_tail_of_the_steps_scale():
    def exceeds(x):
        return stats.fisk(2.0).sf(np.exp(x)) * (1 + (np.exp(x) / 3) ** 4) ** (-0.6 * 5 / 4)

    scales = Scales({"s": LogLogistic(1.0, 0.5, huge=3.0, share=0.6)}, [], Sd.of("s"))
    found = np.exp(scales.log_density(LOGS[:, None], np.full(len(LOGS), 5)))
    np.testing.assert_allclose(found, (exceeds(LOGS - 1e-5) - exceeds(LOGS + 1e-5)) / 2e-5, 1e-6)


@pytest.mark.parametrize("fixed", [{}, {"step_scale": 5.0}, {"interaction_ratio": 0.2}])
def test_the_sds_are_those_of_the_graph(fixed):
    law, effect = step_prior.SizedSteps(0.5, 8.0, 0.3), step_prior.EffectSteps("t", 0.5)
    orders, noise = np.arange(4), Sd(0.25, (("sigma", 2.0),))
    own = {"sigma": HalfNormal(1.0)}, [noise] * 7, noise
    scales = Scales(*own, law, orders, fixed, [(effect, orders[:2])])
    logs = np.random.default_rng(0).normal(0, 1.5, (9, len(scales.names)))
    values = scales.named(logs) | {k: np.full((9, 1), v) for k, v in fixed.items()}
    factors = [
        each.powers(order).value(*(values[name] for name in each.priors))
        for each, order in [(law, orders), (effect, orders[:2])]
    ]
    sigma = np.sqrt(0.25 + 2 * values["sigma"] ** 2)
    sds, found = scales.sds(logs)
    np.testing.assert_allclose(found, sigma[:, 0])
    np.testing.assert_allclose(sds, sigma * np.hstack([*factors, np.ones((9, 1))]))
