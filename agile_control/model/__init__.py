"""The quadrotor's equations, as pure CasADi expressions."""

GRAVITY = 9.81  # m/s^2
