"""From a formula and a table to arrays, and from a saved recipe to the same arrays for new rows."""
