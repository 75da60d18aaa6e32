# The vehicle's state at one IMU sample.
# Written by `python -m agile_control.messages`: edit the dataclass instead.

float64 stamp  # s, of the IMU sample, as the board gave it
float64 time  # s, the stamp with repeats and wraps taken out; never runs back
float64 valid_at  # s on `time`, when position, attitude and velocity hold
float64[3] position  # m, world
float64[4] attitude  # wxyz, body to world
float64[3] velocity  # m/s, world
float64[3] body_rate  # rad/s, body, bias removed
float64[3] specific_force  # m/s^2, body, bias removed
float64[3] gyro_bias  # rad/s, body
float64[3] accel_bias  # m/s^2, body
float64[4] rotor_speeds  # rad/s, as measured; NaN where a reading is missing
float64 voltage  # V; NaN if not measured
bool board_armed  # the board is following rotor commands
float64 pose_age  # s since the last accepted pose; infinite before the first
float64 imu_outage  # s for which IMU samples have been invalid, and modelled
int64 poses_seen  # poses handed to the estimator so far, accepted or not
int64 poses_rejected  # those that were invalid, frozen or outside the gate
float64 last_pose_stamp  # s, of the last pose handed in, as it came
float64[3] position_innovation  # m, world, last pose minus its prediction
float64[3] attitude_innovation  # rad, world, likewise
float64 innovation_ratio  # their squares over those expected; about 1 if well
float64 mocap_delay  # s, estimated, from a pose's capture to its stamp
float64 mocap_delay_sigma  # s, its uncertainty; 0 while it is not being learned
int64 resets  # times that the estimate has jumped to poses it had rejected
bool ready  # settled and consistent, so fit for arming
string problem  # why it is not ready or what it is rejecting; empty if all is well
