"""One profile for the annealing driver: its start, its moves and a check on its modes."""
