"""Markov updates of a partition and its means, for the step inside `pm.sample`."""
