"""Seeded annealing over a partition and its scales: scouts, start, moves and the run."""
