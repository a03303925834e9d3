"""A result in plain sentences and small tables, for a terminal, a notebook or a file."""
