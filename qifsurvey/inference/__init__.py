"""Covariances, tests and margins."""
