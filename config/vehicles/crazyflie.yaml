# A 35 g vehicle of the Crazyflie class. These are typical values, not measurements.
vehicle:
  mass: 0.035
  inertia: [1.7e-5, 1.7e-5, 2.9e-5]
  arm_length: 0.046
  arm_angle_deg: 45
  thrust_coefficient: 2.3e-8
  torque_coefficient: 1.4e-10
  thrust_min: 0.0
  thrust_max: 0.16
  drag: [0.008, 0.008, 0.01]
  lift: 0.0
  motor_time_constant: 0.05
  rotor_inertia: 0.0
