# One command. The commander fills in `stamp` and `after`, so record it afterwards.
# Written by `python -m agile_control.core.messages`: edit the dataclass.

string action  # arm, takeoff, hover, land, kill, follow, go-to, set-point, thrust, resume, configure, land-for-good, stand-down, overrun, delay or corrupt-solves
float64 stamp  # s, State.time of the newest state; 0 before the first
float64 after  # s, the same, but minus infinity before the first state
float64 state_age  # s since that state arrived, by the sender's clock
uint8[] trajectory  # follow: Trajectory.to_bytes()
float64 start_time  # follow: s, when its zero is flown; NaN for when ready
float64[3] position  # go-to, set-point: m, world
float64 heading  # go-to, set-point: rad; NaN keeps the present heading
string settings  # configure: a JSON object of dotted keys and their values
int64 count  # delay: us, the stack's own; corrupt-solves: how many solves to spoil
float64[3] velocity  # set-point: m/s, world; NaN if not given
float64[3] acceleration  # set-point: m/s^2, world; NaN if not given
float64[4] thrusts  # thrust: N a rotor; NaN to use the next two fields
float64 collective  # thrust: N, of all rotors
float64[3] body_rate  # thrust: rad/s, body
