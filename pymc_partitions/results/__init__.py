"""The result's format, and the answers that can be read from it."""
