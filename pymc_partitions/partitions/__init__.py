"""What every engine shares: a partition, its pools and prior, and the types of the interface."""
