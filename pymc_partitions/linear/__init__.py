"""The engine for jointly Normal coefficients: steps, covariates and groups, on arrays.

Given the partition and a few scales, all coefficients are integrated out together. What is left is
listed (`exact`) or annealed (`smc`). Rows that are not Normal get a Gaussian approximation, and
their true likelihood corrects every weight and move.
"""
