"""From a trajectory to what is flown: its flat states and inputs, and their repair."""
