"""One NumPyro program per model, and the priors. Nothing here does inference."""
