# The simulator's turn is over, or the bridge's.
# Written by `python -m agile_control.core.messages`: edit the dataclass.

float64 stamp  # s, simulated
int64 serial_bytes  # written to the serial port in this turn
bool connected  # the sender's end of the port is open
