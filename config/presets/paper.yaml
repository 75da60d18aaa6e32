# The controllers, gains and rates of Sun et al., IEEE T-RO 2022, with only misprints corrected.
# For comparisons: it has no guards and no fallback.
sample_rate: 300
features:
  drag_feedforward: false
  motor_lag_compensation: false
  disturbance_observer: false
  delay_compensation: false
  reference_repair: false
  nmpc_safeguards: false
safety:
  guards: false
control:
  indi_cutoff: [12, 12, 12]
nmpc:
  rate: 100
  steps: 20
  horizon: 1.0
  first_step: 0.05
  iterations: 50
  prepare_ahead: false
  try_unconstrained: false
  weights:
    position: [200, 200, 500]
    velocity: [1, 1, 1]
    attitude: [5, 5, 200]
    body_rate: [1, 1, 1]
    thrust: 3.375  # the paper's 6 for each N^2, times its 0.75 kg squared
dfbc:
  position_gain: [10, 10, 10]
  velocity_gain: [6, 6, 6]
  tilt_gain: 150
  yaw_gain: 3
  rate_gain: [20, 20, 8]
  allocation_weights: [0.001, 10, 10, 0.1]
