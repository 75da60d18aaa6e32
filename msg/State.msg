# The vehicle's state at one IMU sample.
# Written by `python -m agile_control.messages`: edit the dataclass instead.

float64 stamp  # s, of the IMU sample
float64 valid_at  # s, when position, attitude and velocity hold
float64[3] position  # m, world
float64[4] attitude  # wxyz, body to world
float64[3] velocity  # m/s, world
float64[3] body_rate  # rad/s, body, bias removed
float64[3] specific_force  # m/s^2, body, bias removed
float64[4] rotor_speeds  # rad/s, as measured; NaN where a reading is missing
float64 voltage  # V; NaN if not measured
bool board_armed  # the board is following rotor commands
float64 pose_age  # s since the last accepted pose; infinite before the first
int64 poses_seen  # poses handed to the estimator so far, accepted or not
bool ready  # settled and consistent, so fit for arming
string problem  # why it is not ready or what it is rejecting; empty if all is well
