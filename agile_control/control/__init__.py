"""From a trajectory and a state to rotor speeds."""
