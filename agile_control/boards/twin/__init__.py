"""What the simulated boards share. Only the simulator imports a twin."""
