"""The front door: a formula and a table become a PyMC model, and that a result."""
