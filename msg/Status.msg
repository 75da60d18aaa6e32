# Where the flight stands.
# Written by `python -m agile_control.core.messages`: edit the dataclass.

float64 stamp  # s, State.time of the newest state
string mode  # numbered from 0 elsewhere: disarmed, armed, takeoff, hover, lead-in, track, brake, land, go-to, descend, killed, stream, external, manual
string reason  # why it is in this mode
bool armed  # the rotors may turn
bool can_arm  # a request to arm would be accepted
string warning  # why it cannot arm, or a fault it is flying through; else empty
int64 failsafe  # worst since arming: 0 none, 1 hover, 2 land, 3 descend, 4 cut
string failsafe_reason  # the cause of that failsafe
bool backup  # sent by the inner loop's backup, which has taken over
string controller  # nmpc, dfbc or a class of the user's
int64 solver_failures  # failures and overruns of the controller so far
float64 tracking_error  # m, from the estimate to the planned position
float64 track_start  # s, when the newest trajectory's zero is flown; or NaN
float64 track_duration  # s, of that trajectory
int64 solves_at_limit  # NMPC solves so far that used all of nmpc.iterations
