"""The step prior as PyMC variables, and the linear engine behind `sample` and the step."""
