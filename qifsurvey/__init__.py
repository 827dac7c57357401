"""Regression and variable selection for panel surveys."""

__version__ = "0.1.0"
