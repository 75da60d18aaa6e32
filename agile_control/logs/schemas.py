"""The message definitions that a bag carries, so that it opens where ours are not installed."""

from agile_control.core.messages import State, topics
from agile_control.core.messages.definitions import definition
from agile_control.core.messages.topics import EXTERNAL_STATE

EXACT_STAMP = (
    "mocap/stamp"  # of each pose that `Pilot.on_pose` was given: a ROS time would round it
)
FLOAT_TYPE = "std_msgs/msg/Float64"
# The topics of our own types that a bag holds, and the ROS type of every topic.
RECORDED = {topic: topics.OWN_TYPES[topic] for topic in topics.RECORDED} | {EXTERNAL_STATE: State}
ROS_TYPES = topics.ROS_TYPES | {
    EXTERNAL_STATE: topics.ROS_TYPES[topics.STATE],
    EXACT_STAMP: FLOAT_TYPE,
}

# Spelled out because loading a ROS type store would delay the start of every flight.
_STANDARD = {
    "builtin_interfaces/Time": "int32 sec;uint32 nanosec",
    "std_msgs/Float64": "float64 data",
    "std_msgs/Header": "builtin_interfaces/Time stamp;string frame_id",
    "geometry_msgs/Point": "float64 x;float64 y;float64 z",
    "geometry_msgs/Vector3": "float64 x;float64 y;float64 z",
    "geometry_msgs/Quaternion": "float64 x;float64 y;float64 z;float64 w",
    "geometry_msgs/Pose": "geometry_msgs/Point position;geometry_msgs/Quaternion orientation",
    "geometry_msgs/Twist": "geometry_msgs/Vector3 linear;geometry_msgs/Vector3 angular",
    "geometry_msgs/PoseStamped": "std_msgs/Header header;geometry_msgs/Pose pose",
    "geometry_msgs/PoseWithCovariance": "geometry_msgs/Pose pose;float64[36] covariance",
    "geometry_msgs/TwistWithCovariance": "geometry_msgs/Twist twist;float64[36] covariance",
    "nav_msgs/Odometry": (
        "std_msgs/Header header;string child_frame_id;"
        "geometry_msgs/PoseWithCovariance pose;geometry_msgs/TwistWithCovariance twist"
    ),
    "sensor_msgs/Imu": (
        "std_msgs/Header header;"
        "geometry_msgs/Quaternion orientation;float64[9] orientation_covariance;"
        "geometry_msgs/Vector3 angular_velocity;float64[9] angular_velocity_covariance;"
        "geometry_msgs/Vector3 linear_acceleration;float64[9] linear_acceleration_covariance"
    ),
    "diagnostic_msgs/KeyValue": "string key;string value",
    "diagnostic_msgs/DiagnosticStatus": (
        "byte OK=0;byte WARN=1;byte ERROR=2;byte STALE=3;"
        "byte level;string name;string message;string hardware_id;diagnostic_msgs/KeyValue[] values"
    ),
    "diagnostic_msgs/DiagnosticArray": (
        "std_msgs/Header header;diagnostic_msgs/DiagnosticStatus[] status"
    ),
}


def _text(name: str) -> str:
    return _STANDARD[name].replace(";", "\n") + "\n"


def _used_by(name: str) -> list[str]:
    kinds = [field.split()[0].removesuffix("[]") for field in _STANDARD[name].split(";")]
    return [used for kind in kinds if kind in _STANDARD for used in (kind, *_used_by(kind))]


def recorded_schemas() -> dict[str, str]:
    """For each topic that can be recorded, its definition in MCAP's `ros2msg` encoding."""
    schemas = {topic: definition(kind) for topic, kind in RECORDED.items()}
    for topic in (topics.IMU, topics.POSE, topics.ODOMETRY, topics.DIAGNOSTICS, EXACT_STAMP):
        name = ROS_TYPES[topic].replace("/msg/", "/")
        schemas[topic] = _text(name) + "".join(
            f"{'=' * 80}\nMSG: {used}\n{_text(used)}" for used in dict.fromkeys(_used_by(name))
        )
    return schemas
