"""Fits a vehicle's parameters to what its flights recorded."""
