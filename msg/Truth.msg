# The simulated vehicle at one board sample.
# Written by `python -m agile_control.core.messages`: edit the dataclass.

float64 stamp  # s, equal to the stamp of that sample
float64[3] position  # m, world
float64[4] attitude  # wxyz, body to world
float64[3] velocity  # m/s, world
float64[3] body_rate  # rad/s, body
float64[4] rotor_speeds  # rad/s
float64[3] acceleration  # m/s^2, world
bool crashed  # it has hit the ground too hard or too tilted
