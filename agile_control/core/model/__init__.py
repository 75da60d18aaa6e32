"""The quadrotor's equations, as pure CasADi expressions."""

GRAVITY = 9.81  # m/s^2

# The `vehicle` keys that are coefficients of the air's effects.
MOMENT_KEYS = ("rotor_moment", "wake_moment", "body_moment")
AIR_KEYS = ("drag", "lift", "rotor_drag", "body_drag", "wake_loss", *MOMENT_KEYS)
