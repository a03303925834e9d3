"""Any model whose other unknowns have a gradient, joined to the sampler of `fit`.

The graph is read for one thing only: which variables are ours. All else becomes one function.
"""
