# The inner loop's answer to one board sample.
# Written by `python -m agile_control.messages`: edit the dataclass instead.

float64 stamp  # s, of the board sample
bool armed  # the rotors may turn
float64[4] speeds  # rad/s
float64 command_stamp  # s, of the newest thrust command seen
float64 state_stamp  # s, of the newest state seen
