"""An onboard flight stack for agile quadrotors."""

__version__ = "0.2.0"
