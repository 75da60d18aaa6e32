"""The accelerometer and the gyro."""
