# A 2.5 kg vehicle on 12-inch propellers. These are typical values, not measurements.
vehicle:
  mass: 2.5
  inertia: [0.035, 0.035, 0.062]
  arm_length: 0.27
  arm_angle_deg: 45
  thrust_coefficient: 2.2e-5
  torque_coefficient: 4.0e-7
  thrust_min: 0.0
  thrust_max: 18.0
  drag: [0.6, 0.6, 1.0]
  lift: 0.02
  motor_time_constant: 0.06
  rotor_inertia: 6.0e-5
