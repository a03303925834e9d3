"""Pool scores, prior, moves, Rashomon set and exact posterior of one profile, on arrays."""
