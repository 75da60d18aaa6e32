# Consecutive messages of one topic, on their way to the recorder.
# Written by `python -m agile_control.core.messages`: edit the dataclass.

string topic  # relative to the namespace
int64 first  # how many of them the sender had published before these
uint8[] sizes  # of each message, as uint32
uint8[] published  # ns on the wall clock, of each message, as int64
uint8[] messages  # their CDR, end to end
