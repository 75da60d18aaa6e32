# What users rely on; test/test_stable_interfaces.py holds the code to it.
# Add each public name when it is released. Never remove or change one.

# Each option takes no value (flag), any value, or at least the listed ones. Capitals are positional.
commands:
  fly:
    <<: &shared
      --controller: [nmpc, dfbc]
      --preset: [default, paper]
      --config: value
      --set: value
      --seed: value
      --json: flag
    TRAJECTORY: optional
    --duration: value
    --fault: value
    --out: value
    --offset: value
    --relative: flag
    --time-scale: value
    --laps: value
    --heading: value
    --composed: flag
    --namespace: value
    --realtime: flag
    --viz: flag
    --domain: ['0', '232']
    --world: [ideal, lab]
    --wait: flag
    --network: flag
  sim:
    <<: *shared
    TRAJECTORY: optional
    --duration: value
    --fault: value
    --out: value
    --offset: value
    --relative: flag
    --time-scale: value
    --laps: value
    --heading: value
    --start: [ground, reference]
    --state: [ekf, truth]
    --world: [ideal, lab]
  check:
    <<: *shared
    TRAJECTORY: value
    --duration: value
    --offset: value
    --relative: flag
    --time-scale: value
    --laps: value
    --heading: value
    --out: value
  init:
    <<: *shared
    --mass: value
    --wheelbase: value
    --propeller: value
    --cells: value
    --board: value
    --room: value
    --out: value
  learn:
    <<: *shared
    RUN: several
    --track: value
    --namespace: value
  plan:
    <<: *shared
    TRACK: value
    --margin: value
    --out: value
  study:
    <<: *shared
    SUITE: [feasible, infeasible, feasibility, robustness, ablations, gains, tracks, realistic, lab,
      switches, hover, all, compare]
    --condition: value
    --inner-loop: [indi, pid, none]
    --every: value
    --jobs: value
    --scheduler: value
    --out: value
    --seeds: value
    --trajectory: value
    --world: [ideal, lab]
  campaign:
    <<: *shared
    --all-twins: flag
    --flights: value
    --jobs: value
    --kind: [healthy, glitches, serious, set-up, fatal]
    --out: value
    --record: flag
    --world: [ideal, lab]
  analyze:
    <<: *shared
    BAG: several
    --namespace: value
    --out: value
    --pose-topic: value
    --poses: value
  replay:
    <<: *shared
    BAG: value
    --imu-topic: value
    --pose-topic: value
    --poses: value
    --namespace: value
    --out: value
  identify:
    <<: *shared
    BAG: several
    --namespace: value
    --out: value
    --validate: value
    --rotor-order: value
    --imu-topic: value
    --pose-topic: value
    --poses: value
    --rotor-topic: value
  doctor:
    <<: *shared
    --mocap-topic: value
    --network: flag
    --skip: [computer, controllers, board, mocap]
    --port: value
  bench-motors:
    <<: *shared
    --props-off: flag
    --port: value
  compile:
    <<: *shared
  export:
    REPORT: value
    --only: value
    --format: [pdf, svg, tex, csv]
    --width: value
    --out: value
    --json: flag
  console:
    TRAJECTORY: several
    --namespace: value
    --domain: value
    --network: flag
  env:
    --domain: value

# python -m agile_control.nodes
node:
  NAME: [bridge, estimator, controller, inner_loop, onboard, sim, recorder, viz, relay, gateway]
  --preset: value
  --config: value
  --set: value
  --out: value

# The unit, then values that the key takes.
keys:
  controller: ['', nmpc, dfbc, 'mine.py:Mine', 'my.package:Mine']
  inner_loop: ['', indi, pid, none]
  sample_rate: [Hz, 500.0]
  vehicle.mass: [kg, 0.75]
  vehicle.inertia: [kg m^2, [0.0025, 0.0021, 0.0043]]
  vehicle.arm_length: [m, 0.14]
  vehicle.arm_angle_deg: [deg, 56.0]
  vehicle.thrust_coefficient: [N s^2, 1.51e-06]
  vehicle.torque_coefficient: [N m s^2, 2.37e-08]
  vehicle.thrust_min: [N, 0.0]
  vehicle.thrust_max: [N, 8.5]
  vehicle.drag: [kg/s, [0.26, 0.28, 0.42]]
  vehicle.lift: [kg/m, 0.01]
  vehicle.rotor_drag: [kg, [0.0, 0.0, 0.0]]
  vehicle.body_drag: [kg/m, [0.0, 0.0, 0.0]]
  vehicle.wake_loss: ["", [0.0, 0.0]]
  vehicle.thrust_sure: [N, 0.0]
  vehicle.air_reach: [m/s, 0.0]
  vehicle.rotor_moment: [kg m, [0.0, 0.0]]
  vehicle.wake_moment: [m, [0.0, 0.0]]
  vehicle.body_moment: [kg, [0.0, 0.0]]
  vehicle.motor_time_constant: [s, 0.03]
  vehicle.rate_time_constant: [s, 0.03]
  vehicle.rotor_inertia: [kg m^2, 0.0]
  vehicle.centre_of_gravity: [m, [0.0, 0.0, 0.0]]
  features.drag_feedforward: ['', true]
  features.motor_lag_compensation: ['', true]
  features.disturbance_observer: ['', true]
  features.delay_compensation: ['', true]
  features.reference_repair: ['', true]
  features.nmpc_safeguards: ['', true]
  control.drag_model: ['', true]
  control.command_delay: [s, 0.0]
  control.body_rate_max: [rad/s, [20.0, 20.0, 15.0]]
  control.thrust_reserve: ['', 0.03]
  control.observer_bandwidth: [rad/s, 12.0]
  control.indi_cutoff: [Hz, [20.0, 20.0, 5.0]]
  control.pid_proportional: [1/s, [20.0, 20.0, 20.0]]
  control.pid_integral: [1/s^2, [60.0, 60.0, 30.0]]
  control.pid_derivative: ['', [0.2, 0.2, 0.0]]
  nmpc.rate: [Hz, 100.0]
  nmpc.steps: ['', 20]
  nmpc.horizon: [s, 0.9]
  nmpc.first_step: [s, 0.01]
  nmpc.weights.position: [1/m^2, [800.0, 800.0, 1000.0]]
  nmpc.weights.velocity: [s^2/m^2, [8.0, 8.0, 8.0]]
  nmpc.weights.attitude: ['', [5.0, 5.0, 200.0]]
  nmpc.weights.body_rate: [s^2/rad^2, [0.1, 0.1, 0.5]]
  nmpc.weights.thrust: [s^4/m^2, 2.0]
  nmpc.iterations: ['', 12]
  nmpc.error_bound: [m, 0.15]
  dfbc.position_gain: [1/s^2, [22.0, 22.0, 30.0]]
  dfbc.velocity_gain: [1/s, [6.5, 6.5, 10.0]]
  dfbc.tilt_gain: [1/s^2, 120.0]
  dfbc.yaw_gain: [1/s^2, 25.0]
  dfbc.rate_gain: [1/s, [22.0, 22.0, 9.0]]
  dfbc.motor_gain: ['', 1.0]
  dfbc.attitude: ['', tilt_priority, geometric]
  dfbc.allocation: ['', qp, inverse]
  dfbc.allocation_weights: ['1/N^2, 1/(N m)^2', [0.001, 10.0, 10.0, 0.03]]
  estimator.imu_rotation_deg: [deg, [0.0, 0.0, 0.0]]
  estimator.imu_position: [m, [0.0, 0.0, 0.0]]
  estimator.marker_rotation_deg: [deg, [0.0, 0.0, 0.0]]
  estimator.marker_position: [m, [0.0, 0.0, 0.0]]
  estimator.mounting_sigma: [m, 0.02]
  estimator.mounting_sigma_deg: [deg, 3.0]
  estimator.imu_delay: [s, 0.0]
  estimator.mocap_up_axis: ['', z, y]
  estimator.mocap_scale: [m, 1.0]
  estimator.mocap_delay: [s, 0.0]
  estimator.mocap_delay_sigma: [s, 0.01]
  estimator.position_noise: [m, 0.001]
  estimator.attitude_noise_deg: [deg, 0.2]
  estimator.accel_noise: [m/s^2/sqrt(Hz), 0.02]
  estimator.gyro_noise: [rad/s/sqrt(Hz), 0.001]
  estimator.imu_scale_error: ['', 0.005]
  estimator.accel_bias_sigma: [m/s^2, 0.2]
  estimator.gyro_bias_sigma: [rad/s, 0.02]
  estimator.accel_bias_walk: [m/s^2/sqrt(s), 0.003]
  estimator.gyro_bias_walk: [rad/s/sqrt(s), 0.0001]
  estimator.notch_width: [Hz, 20.0]
  estimator.accel_range: [m/s^2, 156.9]
  estimator.gyro_range: [rad/s, 34.9]
  estimator.position_gate: [m, 0.01]
  estimator.attitude_gate_deg: [deg, 5.0]
  estimator.reacquire_after: [s, 0.5]
  link.port: ['', '']
  link.baud: [bit/s, 921600]
  link.stop_bits: ['', 1]
  link.protocol: ['', agile, betaflight, betaflight-rates, mavlink]
  link.watchdog: [s, 0.2]
  link.hover_throttle: ['', 0.0]
  link.simulated_board: ['', ideal, firmware]
  link.simulated_autopilot: ['', px4, ardupilot]
  link.betaflight.power_cut_fitted: ['', false]
  link.betaflight.motor_order: ['', [4, 2, 1, 3]]
  link.betaflight.accel_counts_per_g: ['', 2048.0]
  link.betaflight.gyro_range_deg: [deg/s, 2000.0]
  link.betaflight.rotor_speeds: ['', false]
  link.speed_loop.full_throttle_speed: [rad/s, 0.0]
  link.speed_loop.throttle_bend: ['', 0.2]
  link.speed_loop.bandwidth: [rad/s, 80.0]
  safety.guards: ['', true]
  safety.protection: ['', true]
  safety.fence_min: [m, null]
  safety.fence_max: [m, null]
  safety.fence_required: ['', false]
  safety.fence_margin: [m, 0.2]
  safety.brake_share: ['', 0.7]
  safety.tracking_error: [m, 2.0]
  safety.tracking_lag: [s, 0.4]
  safety.battery_cells: ['', 0]
  safety.cell_voltage_arm: [V, 3.7]
  safety.cell_voltage_land: [V, 3.4]
  safety.pose_timeout: [s, 0.4]
  safety.command_timeout: [s, 0.1]
  safety.spin_up_time: [s, 0.3]
  safety.takeoff_height: [m, 1.0]
  safety.landing_speed: [m/s, 0.4]
  safety.blind_speed: [m/s, 0.8]
  realtime.priority: ['', 0]
  realtime.cores: ['', []]
  realtime.controller_cores: ['', []]
  realtime.lock_memory: ['', false]
  realtime.solve_deadline: [s, 0.01]
  ros.world_frame: ['', map]
  ros.body_frame: ['', base_link]
  ros.imu_frame: ['', imu]
  ros.mocap_body: ['', '']
  ros.clock: ['', false]
  ros.telemetry_limit: [Mbit/s, 0.0]
  simulation.world: ['', ideal, lab]
  simulation.command_delay: [s, 0.0]
  simulation.state_delay: [s, 0.0]
  simulation.wind: [m/s, [0.0, 0.0, 0.0]]
  simulation.gust: [m/s, 0.0]
  simulation.gust_time: [s, 1.0]
  simulation.battery.cells: ['', 4]
  simulation.battery.charge: ['', 1.0]
  simulation.battery.sag: ['', 0.0]
  simulation.battery.hover_time: [s, 0.0]
  simulation.lab.build: ['', 0]
  simulation.lab.air.enabled: ['', true]
  simulation.lab.air.inflow: ['', 0.5]
  simulation.lab.air.edgewise_lift: ['', 0.09]
  simulation.lab.air.induced_torque: ['', 0.6]
  simulation.lab.air.rotor_drag: ['', 0.6]
  simulation.lab.air.hub_moment: ['', 0.15]
  simulation.lab.air.rotor_height: ['', 0.21]
  simulation.lab.air.wake: ['', 0.25]
  simulation.lab.air.body_drag: [s/m, [0.02, 0.02, 0.04]]
  simulation.lab.air.yaw_damping: ['', 0.45]
  simulation.lab.air.ground_effect: ['', 2.0]
  simulation.lab.motors.enabled: ['', true]
  simulation.lab.motors.rotor_inertia: [kg m^2, 5.0e-06]
  simulation.lab.motors.thrust_spread: ['', 0.03]
  simulation.lab.motors.lag_spread: ['', 0.1]
  simulation.lab.motors.braking: ['', 0.3]
  simulation.lab.motors.command_delay: [s, 0.003]
  simulation.lab.motors.reading_delay: [s, 0.002]
  simulation.lab.motors.reading_noise: ['', 0.005]
  simulation.lab.motors.spike_rate: [Hz, 0.1]
  simulation.lab.motors.sag: ['', 0.08]
  simulation.lab.motors.hover_time: [s, 480.0]
  simulation.lab.imu.enabled: ['', true]
  simulation.lab.imu.accel_vibration: [m/s^2, 5.4]
  simulation.lab.imu.gyro_vibration: [rad/s, 0.04]
  simulation.lab.imu.accel_cutoff: [Hz, 500.0]
  simulation.lab.imu.gyro_cutoff: [Hz, 150.0]
  simulation.lab.imu.delay_spread: ['', 0.5]
  simulation.lab.imu.accel_drift: [m/s^2/sqrt(s), 0.005]
  simulation.lab.imu.gyro_drift: [rad/s/sqrt(s), 0.0003]
  simulation.lab.imu.scale_error: ['', 0.01]
  simulation.lab.mounting.enabled: ['', true]
  simulation.lab.mounting.offset: [m, 0.02]
  simulation.lab.mounting.turn_deg: [deg, 3.0]
  simulation.lab.mocap.enabled: ['', true]
  simulation.lab.mocap.rate: [Hz, 0.0]
  simulation.lab.mocap.stamps: ['', arrival, capture]
  simulation.lab.mocap.latency: [s, 0.004]
  simulation.lab.mocap.jitter: [s, 0.01]
  simulation.lab.mocap.gap_rate: [Hz, 0.15]
  simulation.lab.mocap.longest_gap: [s, 0.18]
  simulation.lab.mocap.glitch_rate: [Hz, 0.1]
  simulation.lab.mocap.blur_rate: [rad/s, 15.0]
  sensors.accel_noise: [m/s^2, 0.1]
  sensors.gyro_noise: [rad/s, 0.005]
  sensors.accel_bias: [m/s^2, 0.1]
  sensors.gyro_bias: [rad/s, 0.01]
  sensors.accel_vibration: [m/s^2, 1.5]
  sensors.gyro_vibration: [rad/s, 0.03]
  sensors.rotor_speed_noise: ['', 0.003]
  sensors.position_noise: [m, 0.001]
  sensors.attitude_noise_deg: [deg, 0.2]
  sensors.mocap_rate: [Hz, 400.0]
  sensors.mocap_latency: [s, 0.0]
  sensors.mocap_stamps: ['', capture, arrival, none]
  sensors.mocap_clock_offset: [s, 0.0]
  trajectory.offset: [m, [0.0, 0.0, 0.0]]
  trajectory.relative: ['', false]
  trajectory.time_scale: ['', 1.0]
  trajectory.laps: ['', 0]
  trajectory.heading: ['', file, fixed, path]
  trajectory.heading_deg: [deg, 0.0]
  trajectory.clearance: [m, 1.5]
  trajectory.tolerance: [m, 0.001]
  trajectory.waypoint_share: ['', 0.4]
  trajectory.transition_share: ['', 0.4]
  trajectory.transition_speed: [m/s, 4.0]

# Arguments and their defaults.
launch:
  sitl: {controller: '', preset: default, config: '', namespace: '', composed: 'false', viz: 'true',
    rviz: 'false', record: 'true', bag: '', mocap_topic: mocap/pose, mocap_body: '', network:
    'false', trajectory: '', realtime: 'false', world: '', clock: ''}
  flight: {controller: '', preset: default, config: '', namespace: '', composed: 'false', viz:
    'true', rviz: 'false', record: 'true', bag: '', mocap_topic: mocap/pose, mocap_body: '',
    network: 'false', trajectory: '', port: ''}
  replay: {bag: null, speed: '1', rviz: 'true', namespace: replay, network: 'false'}

topics:
  sensors: agile_control/msg/Sensors
  state: agile_control/msg/State
  thrust_command: agile_control/msg/ThrustCommand
  rotor_command: agile_control/msg/RotorCommand
  status: agile_control/msg/Status
  events: agile_control/msg/Event
  sim/truth: agile_control/msg/Truth
  imu/data_raw: sensor_msgs/msg/Imu
  mocap/pose: geometry_msgs/msg/PoseStamped
  odom: nav_msgs/msg/Odometry
  command_pose: geometry_msgs/msg/PoseStamped
  command_trajectory: trajectory_msgs/msg/MultiDOFJointTrajectory
  /diagnostics: diagnostic_msgs/msg/DiagnosticArray
  prediction: nav_msgs/msg/Path
  viz/vehicle: visualization_msgs/msg/MarkerArray
  viz/reference: visualization_msgs/msg/MarkerArray
  viz/flown: visualization_msgs/msg/MarkerArray
  viz/prediction: visualization_msgs/msg/MarkerArray
  viz/disturbance: visualization_msgs/msg/MarkerArray
  viz/track: visualization_msgs/msg/MarkerArray
  viz/geofence: visualization_msgs/msg/MarkerArray
  viz/status: visualization_msgs/msg/MarkerArray
  command_thrust: agile_control/msg/ThrustSetpoint
  battery: sensor_msgs/msg/BatteryState
  /clock: rosgraph_msgs/msg/Clock
  robot_description: std_msgs/msg/String

services:
  arm: std_srvs/srv/Trigger
  takeoff: std_srvs/srv/Trigger
  hover: std_srvs/srv/Trigger
  land: std_srvs/srv/Trigger
  kill: std_srvs/srv/Trigger
  follow: agile_control/srv/Follow
  resume: std_srvs/srv/Trigger
  follow_trajectory/_action/send_goal: agile_control/action/FollowTrajectory_SendGoal

# New fields go at the end.
messages:
  action/FollowTrajectory.action: [string trajectory, '---', bool success, string message, '---',
    string mode, float64 progress, float64 tracking_error]
  msg/Event.msg: [float64 stamp, string mode, string reason, int64 response]
  msg/Note.msg: [float64 stamp, string stage, string kind, string text]
  msg/Request.msg: [string action, float64 stamp, float64 after, float64 state_age, 'uint8[]
    trajectory', float64 start_time, 'float64[3] position', float64 heading, string settings, int64
    count, 'float64[3] velocity', 'float64[3] acceleration', 'float64[4] thrusts', float64
    collective, 'float64[3] body_rate']
  msg/RotorCommand.msg: [float64 stamp, bool armed, 'float64[4] speeds', float64 command_stamp,
    float64 state_stamp, float64 thrust, 'float64[3] body_rate', float64 felt_thrust]
  msg/Sensors.msg: [float64 stamp, 'float64[3] accel', 'float64[3] gyro', 'float64[4] rotor_speeds',
    float64 voltage, bool board_armed, int64 radio, float64 throttle]
  msg/State.msg: [float64 stamp, float64 time, float64 valid_at, 'float64[3] position', 'float64[4]
    attitude', 'float64[3] velocity', 'float64[3] body_rate', 'float64[3] specific_force',
    'float64[3] gyro_bias', 'float64[3] accel_bias', 'float64[4] rotor_speeds', float64 voltage,
    bool board_armed, float64 pose_age, float64 imu_outage, int64 poses_seen, int64 poses_rejected,
    float64 last_pose_stamp, 'float64[3] position_innovation', 'float64[3] attitude_innovation',
    float64 innovation_ratio, float64 mocap_delay, float64 mocap_delay_sigma, int64 resets, bool
    ready, string problem, int64 radio, float64 throttle, int64 distrusted, float64 disagreement,
    float64 accel_vibration, float64 gyro_vibration, float64 accel_noise, float64 gyro_noise,
    float64 clipping, 'float64[3] position_sigma', 'float64[3] attitude_sigma', 'float64[3]
    velocity_sigma', 'float64[4] imu_rotation', 'float64[3] imu_position', 'float64[4]
    marker_rotation', 'float64[3] marker_position', string vibration_warning, string
    distrust_reason]
  msg/Status.msg: [float64 stamp, string mode, string reason, bool armed, bool can_arm, string
    warning, int64 failsafe, string failsafe_reason, bool backup, string controller, int64
    solver_failures, float64 tracking_error, float64 track_start, float64 track_duration, int64
    solves_at_limit]
  msg/ThrustCommand.msg: [float64 stamp, bool armed, bool airborne, int64 mode, 'float64[4]
    thrusts', 'float64[3] body_rate', 'float64[3] reference_position', 'float64[4]
    reference_attitude', 'float64[3] external_force', 'float64[3] external_torque', float64
    thrust_share, float64 solve_time, bool fallback, bool gentle, 'float64[3] inertia_factors']
  msg/ThrustSetpoint.msg: [float64 stamp, 'float64[4] thrusts', bool use_body_rate, float64
    collective, 'float64[3] body_rate']
  msg/Truth.msg: [float64 stamp, 'float64[3] position', 'float64[4] attitude', 'float64[3]
    velocity', 'float64[3] body_rate', 'float64[4] rotor_speeds', 'float64[3] acceleration', bool
    crashed]
  srv/Follow.srv: [string trajectory, '---', bool success, string message]

# Bags hold their numbers.
modes: [disarmed, armed, takeoff, hover, lead-in, track, brake, land, go-to, descend, killed,
  stream, external, manual]

# New arguments go at the end, with a default.
python:
  pilot:Pilot: '(config, airborne=False, external_state=False, record=None)'
  pilot:Pilot.step: '(t, accel, gyro, rotor_speeds, voltage=nan)'
  pilot:Pilot.on_pose: '(stamp, position, quaternion_wxyz)'
  pilot:Pilot.on_state: '(stamp, position, quaternion_wxyz, velocity)'
  pilot:Pilot.arm: ()
  pilot:Pilot.takeoff: ()
  pilot:Pilot.follow: '(trajectory, start_time=None)'
  pilot:Pilot.go_to: '(position, heading=None)'
  pilot:Pilot.hover: ()
  pilot:Pilot.land: ()
  pilot:Pilot.kill: ()
  pilot:Pilot.configure: (settings)
  pilot:Pilot.status: ()
  config:load_config: '(files=(), overrides=None, preset=None)'
  config:Config.updated: (overrides)
  reference:load_trajectory: '(spec, config=None, *, duration=None, ground=True)'
  reference:from_points: '(times, positions, velocities=None, accelerations=None, *, attitudes=None,
    headings=None, config=None, name=''points'')'
  reference:Trajectory.sample: (times)
  reference:Trajectory.bounds: ()
  reference:Trajectory.shifted: (offset)
  reference:Trajectory.slowed: (factor)
  pilot:Pilot.set_point: '(position, velocity=None, acceleration=None, heading=None)'
  pilot:Pilot.resume: ()
  pilot:Pilot.close: ()

attributes:
  Pilot: [mode, track_start, events, state, config]
  Trajectory: [duration, name, notices]

summary.json: [outcome, reason, position_rmse, position_max, heading_rmse_deg, max_speed,
  max_acceleration, estimate_rmse, solver_failures, realtime_factor, duration, track_duration,
  events, format_version, findings, notices, solves_at_limit, planned_duration, flown_share,
  peaks]

flight.csv: [t, mode, p_x, p_y, p_z, q_w, q_x, q_y, q_z, v_x, v_y, v_z, w_x, w_y, w_z, rotor_1,
  rotor_2, rotor_3, rotor_4, cmd_1, cmd_2, cmd_3, cmd_4, ref_x, ref_y, ref_z, est_x, est_y, est_z,
  ref_v_x, ref_v_y, ref_v_z, ref_heading, force_x, force_y, force_z, torque_x, torque_y, torque_z,
  innovation_p_x, innovation_p_y, innovation_p_z, innovation_att_x, innovation_att_y,
  innovation_att_z]

study:
  results.json: [format_version, release, code, preset, every, seed, rows, by_acceleration,
    feasibility, findings, config, paired]
  results.csv: [condition, controller, inner_loop, position_rmse_mean, position_rmse_sd,
    heading_rmse_mean, heading_rmse_sd, crash_percent, flights, suite, references,
    position_rmse_median, position_rmse_without_crashes, heading_rmse_without_crashes,
    command_rms_mean, errors, published_position_rmse, published_heading_rmse,
    published_crash_percent, published_from]
  flights.csv: [suite, condition, controller, inner_loop, trajectory, speed, acceleration, seed,
    outcome, reason, position_rmse, heading_rmse_deg, peak_thrust, command_rms, solver_failures]
