"""Every topic name and type, and the frame names. Topics are relative to the namespace."""

from agile_control.core.messages.batch import Batch
from agile_control.core.messages.commands import RotorCommand, ThrustCommand
from agile_control.core.messages.note import Note
from agile_control.core.messages.request import Request
from agile_control.core.messages.sensors import Sensors
from agile_control.core.messages.setpoint import ThrustSetpoint
from agile_control.core.messages.state import State
from agile_control.core.messages.status import Event, Status
from agile_control.core.messages.tick import Tick
from agile_control.core.messages.truth import Truth

WORLD_FRAME = "map"
BODY_FRAME = "base_link"
IMU_FRAME = "imu"

SENSORS = "sensors"
STATE = "state"
THRUST_COMMAND = "thrust_command"
ROTOR_COMMAND = "rotor_command"
STATUS = "status"
EVENTS = "events"
REQUESTS = "requests"
JOURNAL = "journal"
TRUTH = "sim/truth"
IMU = "imu/data_raw"
POSE = "mocap/pose"
ODOMETRY = "odom"
COMMAND_POSE = "command_pose"
COMMAND_TRAJECTORY = "command_trajectory"
DIAGNOSTICS = "/diagnostics"
CONSUMED_POSE = "mocap/consumed"
PREDICTION = "prediction"
CONFIGURATION = "configuration"
KILLED = "killed"
TICK = "sim/tick"
TICK_DONE = "sim/tick_done"
FAULT = "sim/fault"
WARNINGS = "warnings"
COMMAND_THRUST = "command_thrust"
BATTERY = "battery"
CLOCK = "/clock"
RELAYED_POSE = "mocap/relayed"
LIVE_CHANGES = "configuration/changes"
BATCHES = "batches"
DELIVERIES = "deliveries"
OWN_DELAY = "own_delay"
EXTERNAL_STATE = "external_state"  # what `Pilot.on_state` was given; no node publishes it

COMMANDS = (COMMAND_POSE, COMMAND_TRAJECTORY, COMMAND_THRUST)
# Those with a message for each board sample, or for each pose.
STREAMS = (SENSORS, STATE, THRUST_COMMAND, ROTOR_COMMAND, TRUTH, POSE, CONSUMED_POSE)
# Those that no other computer is shown. Of our nodes, only a simulator publishes poses.
ONBOARD_ONLY = (BATCHES, DELIVERIES, OWN_DELAY, LIVE_CHANGES, TICK, TICK_DONE, FAULT, POSE)

OWN_TYPES: dict[str, type] = {
    SENSORS: Sensors,
    STATE: State,
    THRUST_COMMAND: ThrustCommand,
    ROTOR_COMMAND: RotorCommand,
    STATUS: Status,
    EVENTS: Event,
    REQUESTS: Request,
    JOURNAL: Note,
    TRUTH: Truth,
    TICK: Tick,
    TICK_DONE: Tick,
    FAULT: Request,
    WARNINGS: Note,
    COMMAND_THRUST: ThrustSetpoint,
    BATCHES: Batch,
}

# Those of our own topics that a bag holds.
RECORDED = (
    SENSORS,
    STATE,
    THRUST_COMMAND,
    ROTOR_COMMAND,
    STATUS,
    EVENTS,
    REQUESTS,
    JOURNAL,
    TRUTH,
)

ROS_TYPES: dict[str, str] = {
    **{topic: f"agile_control/msg/{kind.__name__}" for topic, kind in OWN_TYPES.items()},
    IMU: "sensor_msgs/msg/Imu",
    POSE: "geometry_msgs/msg/PoseStamped",
    ODOMETRY: "nav_msgs/msg/Odometry",
    COMMAND_POSE: "geometry_msgs/msg/PoseStamped",
    COMMAND_TRAJECTORY: "trajectory_msgs/msg/MultiDOFJointTrajectory",
    DIAGNOSTICS: "diagnostic_msgs/msg/DiagnosticArray",
    CONSUMED_POSE: "geometry_msgs/msg/PoseStamped",
    PREDICTION: "nav_msgs/msg/Path",
    CONFIGURATION: "std_msgs/msg/String",
    KILLED: "std_msgs/msg/Empty",
    BATTERY: "sensor_msgs/msg/BatteryState",
    CLOCK: "rosgraph_msgs/msg/Clock",
    RELAYED_POSE: "geometry_msgs/msg/PoseStamped",
    LIVE_CHANGES: "std_msgs/msg/String",
    DELIVERIES: "std_msgs/msg/Float64MultiArray",
    OWN_DELAY: "std_msgs/msg/Float64",
}
