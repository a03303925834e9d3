"""Seeded annealing over a partition and its scales: pilots, start, moves and the run."""
