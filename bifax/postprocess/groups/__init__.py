"""Compare the studies on the shared factors: their means, and the variables that behave differently."""
