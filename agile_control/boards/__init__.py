"""The flight controller boards, a folder each: its `keys`, its driver, and its simulated `twin`."""
