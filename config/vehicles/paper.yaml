# The racing quadrotor of Sun et al., and the default. Copy this file to describe your own.
vehicle:
  mass: 0.75                          # kg
  inertia: [0.0025, 0.0021, 0.0043]   # kg m^2, about body x, y and z
  arm_length: 0.14                    # m, from the centre to a rotor
  arm_angle_deg: 56                   # from body x to the front-left arm
  thrust_coefficient: 1.51e-6         # N s^2
  torque_coefficient: 2.37e-8         # N m s^2
  thrust_min: 0.0                     # N a rotor
  thrust_max: 8.5
  drag: [0.26, 0.28, 0.42]            # kg/s
  lift: 0.01                          # kg/m, the paper's k_h
  motor_time_constant: 0.03           # s
  rotor_inertia: 0.0                  # kg m^2; the paper gives none
