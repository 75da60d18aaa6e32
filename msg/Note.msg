# Something that was done to a stage between two of its steps, or a fact about the run.
# Written by `python -m agile_control.core.messages`: edit the dataclass.

float64 stamp  # s, of the stage's last step; minus infinity before the first
string stage  # estimator, controller or inner; empty for the run as a whole
string kind  # start, configure, kill, delay, fault or end
string text  # the arguments, as a JSON object
