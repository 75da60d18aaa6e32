# The outer controller's answer to one state.
# Written by `python -m agile_control.core.messages`: edit the dataclass.

float64 stamp  # s, of the state that it answers
bool armed  # the rotors may turn
bool airborne  # off the ground, so disturbances can be measured
int64 mode  # flight mode, numbered as in Status
float64[4] thrusts  # N a rotor, by the vehicle file's thrust coefficient
float64[3] body_rate  # rad/s, body, set point of the PID inner loop or the board's
float64[3] reference_position  # m, world, as the user gave it
float64[4] reference_attitude  # wxyz, of that reference, by flatness
float64[3] external_force  # N, world, all that the vehicle file does not explain
float64[3] external_torque  # N m, body, all but the thrusts' torque; they allow for it
float64 thrust_share  # thrust really available, over the vehicle file's
float64 solve_time  # s, reported by acados; 0 on a tick with no solve
bool fallback  # DFBC is flying in place of the chosen controller
bool gentle  # the loop has oscillated, so the gains are lowered
float64[3] inertia_factors  # the inertia found in an oscillation, over the file's
