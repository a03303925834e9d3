"""The stored format: what a result holds, written and read. See docs/result-format.md."""
