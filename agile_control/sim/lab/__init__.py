"""The `lab` world's motors, IMU, mounting and radio. Its air is in `effects/air.py`."""
