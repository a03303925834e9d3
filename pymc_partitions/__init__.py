"""Which combinations of ordered factors really differ? Partition priors for PyMC."""

import lazy_loader

# The public names are those of __init__.pyi. Their modules load on first use, so reading a saved
# result imports neither PyMC nor Matplotlib.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
