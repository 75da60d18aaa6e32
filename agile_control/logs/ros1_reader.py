"""Reads a ROS 1 bag, with its messages converted to ROS 2's encoding."""

import struct
from contextlib import closing, suppress
from pathlib import Path

from rosbags.interfaces import Connection
from rosbags.rosbag1 import Reader, ReaderError
from rosbags.serde import SerdeError
from rosbags.typesys import Stores, TypesysError, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from agile_control.errors import InputError
from agile_control.logs.contents import Contents
from agile_control.logs.progress import progress
from agile_control.logs.schemas import Channel

MAGIC = b"#ROSBAG"
_HEADER = "std_msgs/msg/Header"
_LARGEST_MESSAGE = 1 << 14  # bytes; images and point clouds are not worth converting
_DAMAGE = (ReaderError, SerdeError, AssertionError, LookupError, OSError, ValueError, struct.error)


def read(path: Path, contents: Contents) -> list[str]:
    """Adds the messages as far as the file is sound, and gives what is wrong with it."""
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
    topics = {number: contents.topic(channel, path) for number, channel in channels.items()}
    with suppress(*_DAMAGE, RuntimeError), closing(reader):
        for source, time, data in progress(reader.messages(), "reading", reader.message_count):
            if source.id in topics and len(data) <= _LARGEST_MESSAGE:
                topics[source.id].add(bytes(store.ros1_to_cdr(data, source.msgtype)), time, time)
        return []
    return ["is damaged"]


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
