"""The likelihood of any model that has a gradient, on arrays.

`density.py` calls the model, `modes.py` finds where its posterior lies, and `approximation.py` fits
a Gaussian there. That meets the interface of `linear/likelihood.py`, and the sampler does the rest.
Nothing here knows how the model is written.
"""
