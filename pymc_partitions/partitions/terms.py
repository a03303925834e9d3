"""The names of variables that a formula's model and its result share."""

NOISE_PRECISION, NOISE_FREEDOM, NOISE_SD = "noise_precision", "noise_nu", "noise_sigma"
LINK = "cell_link"
