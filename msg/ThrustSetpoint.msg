# Rotor thrusts, or collective thrust and body rates, for the inner loop to follow.
# Written by `python -m agile_control.core.messages`: edit the dataclass.

float64 stamp  # s, of the state that it answers; for the sender's own records
float64[4] thrusts  # N a rotor; ignored with use_body_rate
bool use_body_rate  # follow collective and body_rate in place of thrusts
float64 collective  # N, of all four rotors
float64[3] body_rate  # rad/s, body
