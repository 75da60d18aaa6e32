"""Every topic name and type, and the frame names. Topics are relative to the namespace."""

from agile_control.core import messages

WORLD_FRAME = "map"
BODY_FRAME = "base_link"
IMU_FRAME = "imu"

OWN_TYPES: dict[str, type] = {}
ROS_TYPES: dict[str, str] = {}


def _topic(name: str, kind: type | str) -> str:
    if isinstance(kind, type):
        OWN_TYPES[name], kind = kind, f"agile_control/msg/{kind.__name__}"
    ROS_TYPES[name] = kind
    return name


SENSORS = _topic("sensors", messages.Sensors)
STATE = _topic("state", messages.State)
THRUST_COMMAND = _topic("thrust_command", messages.ThrustCommand)
ROTOR_COMMAND = _topic("rotor_command", messages.RotorCommand)
STATUS = _topic("status", messages.Status)
EVENTS = _topic("events", messages.Event)
REQUESTS = _topic("requests", messages.Request)
JOURNAL = _topic("journal", messages.Note)
TRUTH = _topic("sim/truth", messages.Truth)
RECORDED = tuple(OWN_TYPES)  # a bag holds those above

POSE = _topic("mocap/pose", "geometry_msgs/msg/PoseStamped")
COMMAND_POSE = _topic("command_pose", ROS_TYPES[POSE])
COMMAND_TRAJECTORY = _topic("command_trajectory", "trajectory_msgs/msg/MultiDOFJointTrajectory")
COMMAND_THRUST = _topic("command_thrust", messages.ThrustSetpoint)
IMU = _topic("imu/data_raw", "sensor_msgs/msg/Imu")
ODOMETRY = _topic("odom", "nav_msgs/msg/Odometry")
BATTERY = _topic("battery", "sensor_msgs/msg/BatteryState")
PREDICTION = _topic("prediction", "nav_msgs/msg/Path")
DIAGNOSTICS = _topic("/diagnostics", "diagnostic_msgs/msg/DiagnosticArray")
CLOCK = _topic("/clock", "rosgraph_msgs/msg/Clock")

# For the nodes alone.
CONSUMED_POSE = _topic("mocap/consumed", ROS_TYPES[POSE])
RELAYED_POSE = _topic("mocap/relayed", ROS_TYPES[POSE])
CONFIGURATION = _topic("configuration", "std_msgs/msg/String")
LIVE_CHANGES = _topic("configuration/changes", "std_msgs/msg/String")
KILLED = _topic("killed", "std_msgs/msg/Empty")
WARNINGS = _topic("warnings", messages.Note)
BATCHES = _topic("batches", messages.Batch)
DELIVERIES = _topic("deliveries", "std_msgs/msg/Float64MultiArray")
OWN_DELAY = _topic("own_delay", "std_msgs/msg/Float64")
TICK = _topic("sim/tick", messages.Tick)
TICK_DONE = _topic("sim/tick_done", messages.Tick)
FAULT = _topic("sim/fault", messages.Request)
EXTERNAL_STATE = "external_state"  # what `Pilot.on_state` was given; no node publishes it

COMMANDS = (COMMAND_POSE, COMMAND_TRAJECTORY, COMMAND_THRUST)
# Those with a message for each board sample, or for each pose.
STREAMS = (SENSORS, STATE, THRUST_COMMAND, ROTOR_COMMAND, TRUTH, POSE, CONSUMED_POSE)
# Those that no other computer is shown. Of our nodes, only a simulator publishes poses.
ONBOARD_ONLY = (BATCHES, DELIVERIES, OWN_DELAY, LIVE_CHANGES, TICK, TICK_DONE, FAULT, POSE)
