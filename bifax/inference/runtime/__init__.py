"""Chains, compilation, devices, memory, checkpoints and random numbers. Nothing here knows a model."""
