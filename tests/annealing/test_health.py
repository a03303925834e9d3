"""What the weights say of the evidence."""

import numpy as np

from pymc_partitions.annealing.health import are_too_uneven
from pymc_partitions.annealing.weights import log_evidence


def test_hopeless_weights_are_told_from_sound_ones_whatever_their_standard_error():
    """The true log evidence is zero."""
    group, numbers = np.arange(100), np.random.default_rng(0).normal(size=(200, 100))
    assert not any(are_too_uneven(own - 0.5, group) for own in numbers)
    hopeless = 10 * numbers - 50
    evidence, error = np.transpose([log_evidence(own, group) for own in hopeless])
    assert np.sum((evidence < -20) & (error < 0.7)) > 10
    assert all(are_too_uneven(own, group) for own in hopeless)
