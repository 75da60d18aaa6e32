"""What only a simulated flight runs: the vehicle, and a disk that fails."""
