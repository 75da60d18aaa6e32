"""An onboard flight stack for agile quadrotors."""

__version__ = "0.3.0"
