"""The names of the noise's variables."""

NOISE_PRECISION, NOISE_FREEDOM, NOISE_SD = "noise_precision", "noise_nu", "noise_sigma"
