"""Reads a ROS 1 bag, with its messages converted to ROS 2's encoding."""

import struct
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from rosbags.interfaces import Connection
from rosbags.rosbag1 import Reader, ReaderError
from rosbags.serde import SerdeError
from rosbags.typesys import Stores, TypesysError, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from agile_control.errors import InputError
from agile_control.logs.schemas import Channel
from agile_control.logs.storage import Findings, Messages, grouped

MAGIC = b"#ROSBAG"
_HEADER = "std_msgs/msg/Header"
_BATCH = 4096  # messages
_LARGEST_MESSAGE = 1 << 14  # bytes; images and point clouds are not worth converting
_DAMAGE = (ReaderError, SerdeError, AssertionError, LookupError, OSError, ValueError, struct.error)


def read_ros1(path: Path, findings: Findings) -> Iterator[Messages]:
    """The messages of one file, as far as it is sound."""
    reader = Reader(path)
    try:
        reader.open()
    except _DAMAGE as error:
        raise InputError(
            f"{path}: this ROS 1 bag cannot be opened: {str(error)[:100]} If it was cut short,"
            " `rosbag reindex` mends it."
        ) from error
    store = get_typestore(Stores.EMPTY)
    channels = {one.id: channel for one in reader.connections if (channel := _channel(one, store))}
    batch: dict[int, list[tuple[int, bytes]]] = defaultdict(list)
    try:
        for count, (connection, time, data) in enumerate(reader.messages(), 1):
            if connection.id in channels and len(data) <= _LARGEST_MESSAGE:
                batch[connection.id].append(
                    (time, bytes(store.ros1_to_cdr(data, connection.msgtype)))
                )
            if count % _BATCH == 0:
                findings.share_read = count / max(reader.message_count, count)
                yield from grouped(batch, channels)
    except (*_DAMAGE, RuntimeError):
        findings.damage.append("is damaged")
    finally:
        reader.close()
    yield from grouped(batch, channels)


def _channel(connection: Connection, store: Typestore) -> Channel | None:
    """Teaches the store the topic's type. ROS 2's header lacks the sequence number."""
    standard = get_typestore(Stores.ROS2_JAZZY).fielddefs
    with suppress(TypesysError, KeyError):
        types = get_types_from_msg(connection.msgdef.data, connection.msgtype)
        types |= {name: standard[name] for name in standard if name.startswith("builtin_")}
        store.register(types | {_HEADER: standard[_HEADER]})
        definition, _ = store.generate_msgdef(connection.msgtype, ros_version=2)
        return Channel(connection.topic, connection.msgtype, definition)
    return None
