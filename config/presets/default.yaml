# The most accurate and the safest controllers: every feature on, with the gains that are the
# defaults of the configuration reference.
features:
  drag_feedforward: true
  motor_lag_compensation: true
  disturbance_observer: true
  delay_compensation: true
  reference_repair: true
  nmpc_safeguards: true
