"""Independent pool means: their distributions, and the graph read for the conjugate engine."""
