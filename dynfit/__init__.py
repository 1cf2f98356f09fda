"""Estimate the parameters of dynamical models from measured time series."""

__version__ = "0.1.0"
