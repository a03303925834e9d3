"""Does a model fit its data? Tests on residuals, for both engines, and their findings in words."""
