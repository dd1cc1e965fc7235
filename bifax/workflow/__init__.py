"""The calls that join data, models, inference and post-processing."""
