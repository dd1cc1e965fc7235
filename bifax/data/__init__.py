"""Studies, their readers and preprocessing, and the simulation scenarios. Nothing here uses JAX."""
