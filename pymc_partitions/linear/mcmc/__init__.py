"""Markov updates of a partition, its scales and its coefficients under any model's density."""
