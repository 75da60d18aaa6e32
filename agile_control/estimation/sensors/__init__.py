"""A file or a folder for each sensor: its clock, its checks, and what it measures."""
