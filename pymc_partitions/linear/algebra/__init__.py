"""The compiled core: Cholesky factors of the columns that a partition selects."""
