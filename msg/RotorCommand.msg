# The inner loop's answer to one board sample.
# Written by `python -m agile_control.core.messages`: edit the dataclass.

float64 stamp  # s, of the board sample
bool armed  # the rotors may turn
float64[4] speeds  # rad/s
float64 command_stamp  # s, of the newest thrust command seen
float64 state_stamp  # s, of the newest state seen
float64 thrust  # N, collective, for a board that takes thrust and body rates
float64[3] body_rate  # rad/s, body, for such a board
float64 felt_thrust  # N, collective, by the accelerometer; NaN if unknown
