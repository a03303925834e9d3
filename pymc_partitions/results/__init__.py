"""The answers that can be read from a result."""
