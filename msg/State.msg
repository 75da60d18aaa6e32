# The vehicle's state at one IMU sample.
# Written by `python -m agile_control.core.messages`: edit the dataclass.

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
int64 radio  # 0 the stack has the vehicle, 1 the safety pilot has it, 2 has killed
float64 throttle  # 0 to 1, the collective throttle in force; NaN if unknown
int64 distrusted  # bits: 1 poses, 2 gyro, 4 accelerometer, 8 rotor speeds
float64 disagreement  # of poses and IMU, over its limit; above 1 one is distrusted
float64 accel_vibration  # m/s^2, RMS above about 30 Hz on the worst axis
float64 gyro_vibration  # rad/s, likewise
float64 accel_noise  # m/s^2, RMS noise left in `specific_force`, on one axis
float64 gyro_noise  # rad/s, likewise in `body_rate`
float64 clipping  # share of the last second's IMU samples that clipped
float64[3] position_sigma  # m, world, uncertainty on each axis; 0 if unknown
float64[3] attitude_sigma  # rad, about the world's axes, likewise
float64[3] velocity_sigma  # m/s, world, likewise
float64[4] imu_rotation  # wxyz, IMU to body, as configured and then learned
float64[3] imu_position  # m, body, from the centre of gravity, likewise
float64[4] marker_rotation  # wxyz, mocap's rigid body to body, likewise
float64[3] marker_position  # m, body, from the centre of gravity, likewise
string vibration_warning  # words for high vibration or clipping; else empty
string distrust_reason  # the likely cause of `distrusted`; empty if that is 0
