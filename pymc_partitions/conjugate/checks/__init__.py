"""Does the model fit its data? Main effects left over by the best partition, and overdispersion."""
