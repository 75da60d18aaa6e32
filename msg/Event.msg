# A change of mode, or a fault that the flight carries on through.
# Written by `python -m agile_control.core.messages`: edit the dataclass.

float64 stamp  # s, on State.time
string mode  # flight mode from then on
string reason  # what happened
int64 response  # failsafe that it started, numbered as in Status; 0 for none
