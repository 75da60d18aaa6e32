# One sample from the flight controller board. It drives one tick of the signal path.
# Written by `python -m agile_control.core.messages`: edit the dataclass.

float64 stamp  # s, when the board took the sample
float64[3] accel  # m/s^2, specific force in the IMU frame
float64[3] gyro  # rad/s, IMU frame
float64[4] rotor_speeds  # rad/s; NaN where a reading is missing
float64 voltage  # V; NaN if not measured
bool board_armed  # the board is following rotor commands
int64 radio  # 0 the stack has the vehicle, 1 the safety pilot has it, 2 has killed
float64 throttle  # 0 to 1, the collective throttle in force; NaN if unknown
