"""What our bags hold, with the definitions by which they open where ours are not installed."""

from functools import cache
from typing import NamedTuple

from agile_control.core.messages import State, topics
from agile_control.core.messages.definitions import definition

FILE_NAME = "bag_0.mcap"
METADATA_NAME = "agile_control"  # of our record in an MCAP file
EXACT_STAMP = "mocap/stamp"  # of each pose that a `Pilot` was given, which a ROS time would round
# The topics of our own types that a bag holds, and the ROS type of every topic.
RECORDED = {topic: topics.OWN_TYPES[topic] for topic in topics.RECORDED}
RECORDED[topics.EXTERNAL_STATE] = State
ROS_TYPES = topics.ROS_TYPES | {topics.EXTERNAL_STATE: topics.ROS_TYPES[topics.STATE]}
ROS_TYPES[EXACT_STAMP] = "std_msgs/msg/Float64"
OWN_TYPES = {ROS_TYPES[topic]: kind for topic, kind in RECORDED.items()}
_STANDARD = (topics.IMU, topics.POSE, EXACT_STAMP, topics.ODOMETRY, topics.DIAGNOSTICS)


class Channel(NamedTuple):
    """A topic, its ROS type, and that type's definition if the bag holds one."""

    topic: str
    type: str
    definition: str = ""


@cache
def channels() -> dict[str, Channel]:
    """One for each topic that can be recorded, with those of `RECORDED` first."""
    from rosbags.typesys import Stores, get_typestore  # too slow for the nodes that only fly

    store = get_typestore(Stores.ROS2_JAZZY)
    texts = {topic: definition(kind) for topic, kind in RECORDED.items()}
    texts |= {t: store.generate_msgdef(ROS_TYPES[t], ros_version=2)[0] for t in _STANDARD}
    return {t: Channel("/" + t.lstrip("/"), ROS_TYPES[t], text) for t, text in texts.items()}
