"""The engine for independent pools under a conjugate prior, on arrays."""
