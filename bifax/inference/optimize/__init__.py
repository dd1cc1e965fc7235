"""EM, point estimates and starting points."""
