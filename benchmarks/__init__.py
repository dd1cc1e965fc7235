"""Measurements that are too long or too noisy for the tests. Run them from the checkout, with python -m."""
