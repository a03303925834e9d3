"""Finding the best partitions: the Rashomon set, which also gives the seeds."""
