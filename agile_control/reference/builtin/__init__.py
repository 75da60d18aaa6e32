"""The trajectories that have a name instead of a file."""
