"""Functions of a fit. They import no model and no sampler, so they work on a fit loaded from disk."""
