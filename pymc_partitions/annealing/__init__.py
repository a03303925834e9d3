"""Seeded annealing on any finite space: start, ladder, AIS and SMC."""
