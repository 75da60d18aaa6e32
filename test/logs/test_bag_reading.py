"""Reading bags as other tools write them, and as accidents leave them."""

import io
import shutil
import sqlite3
import struct
from contextlib import closing, suppress
from dataclasses import fields, make_dataclass

import numpy as np
import pytest
from mcap.reader import make_reader
from mcap.writer import CompressionType, Writer
from recorded_flights import assert_same_rows, record, rewrite
from rosbags.rosbag2 import CompressionFormat, CompressionMode

from agile_control.config import load_config
from agile_control.core.messages import Pose, State, cdr, topics
from agile_control.core.messages.definitions import definition
from agile_control.core.messages.fields import scalar
from agile_control.errors import InputError
from agile_control.logs import Recorder, journal
from agile_control.logs.bag import Bag


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return record(tmp_path_factory.mktemp("run"), faults=["mocap-zero@0.5"]).folder


@pytest.fixture(scope="module")
def original(run):
    return Bag(run)


def states_read(bag, original):
    """How many of the original's states a bag holds, after checking that they are right."""
    assert_same_rows(bag.table(topics.STATE), original.table(topics.STATE), State)
    return len(bag.table(topics.STATE)) / len(original.table(topics.STATE))


def as_mcap(run, path, **options):
    """Copy a bag with the mcap library."""
    with (run / "bag_0.mcap").open("rb") as file:
        writer, channels = Writer(str(path), **options), {}
        writer.start("ros2")
        for schema, channel, message in make_reader(file).iter_messages():
            if channel.id not in channels:
                number = writer.register_schema(schema.name, schema.encoding, schema.data)
                channels[channel.id] = writer.register_channel(channel.topic, "cdr", number)
            writer.add_message(channels[channel.id], message.log_time, message.data, 0)
        writer.finish()
    return path


def one_topic(path, topic, name, text, messages, encoding="ros2msg"):
    writer = Writer(str(path))
    writer.start("ros2")
    schema = writer.register_schema(name, encoding, text.encode())
    channel = writer.register_channel(topic, "cdr", schema)
    for time, data in enumerate(messages):
        writer.add_message(channel, time, data, time)
    writer.finish()
    return path


def cut(path, share, padded=False):
    data = path.read_bytes()
    kept = data[: int(share * len(data))]
    path.write_bytes(kept.ljust(len(data), b"\0") if padded else kept)


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
@pytest.mark.parametrize("mode", [None, CompressionMode.FILE, CompressionMode.MESSAGE])
def test_each_storage_and_compression_gives_the_same_flight(run, original, tmp_path, storage, mode):
    compression = mode and (mode, CompressionFormat.ZSTD)
    bag = Bag(rewrite(run, tmp_path / "copy", storage, compression=compression))
    assert (states_read(bag, original), bag.notices) == (1, [])
    assert_same_rows(bag.poses(), original.poses(), Pose)
    assert bag.config() == original.config()


@pytest.mark.parametrize(
    "options",
    [{"compression": kind, "chunk_size": 1 << 20} for kind in CompressionType]
    + [{"use_chunking": False}],
)
def test_an_mcap_file_is_recovered_up_to_the_cut_even_within_a_chunk(
    run, original, tmp_path, options
):
    path = as_mcap(run, tmp_path / "cut.mcap", **options)
    assert states_read(Bag(path), original) == 1
    cut(path, 0.4)
    bag = Bag(path)
    assert 0.3 < states_read(bag, original) < 0.5
    assert "cut short" in bag.notices[0]


@pytest.mark.parametrize("storage", ["ours", "sqlite3"])
@pytest.mark.parametrize("padded", [False, True])
def test_a_power_loss_leaves_a_bag_that_says_how_much_was_recovered(
    run, original, tmp_path, storage, padded
):
    copy = shutil.copytree if storage == "ours" else lambda *paths: rewrite(*paths, storage)
    folder = copy(run, tmp_path / "bag")
    (folder / "metadata.yaml").unlink()
    (file,) = folder.iterdir()
    cut(file, 0.6, padded)
    before = file.read_bytes()
    bag = Bag(folder)
    share = states_read(bag, original)
    assert 0.3 < share < 0.7
    assert float(bag.notices[0].split("covering ")[1].split()[0]) == pytest.approx(
        2 * share, abs=0.1
    )
    assert bag.config() == original.config()
    assert [path.read_bytes() for path in folder.iterdir()] == [before]


def test_rows_still_in_the_write_ahead_log_are_read(run, original, tmp_path):
    (file,) = rewrite(run, tmp_path / "open", "sqlite3").glob("*.db3")
    with closing(sqlite3.connect(file, isolation_level=None)) as database:
        database.executescript(
            "CREATE TEMP TABLE later AS SELECT * FROM messages WHERE id > 100;"
            "DELETE FROM messages WHERE id > 100; PRAGMA journal_mode = WAL;"
            "PRAGMA wal_autocheckpoint = 0; INSERT INTO messages SELECT * FROM later;"
        )
        shutil.copytree(file.parent, tmp_path / "lost")
    assert states_read(Bag(tmp_path / "lost"), original) == 1


def test_a_damaged_chunk_costs_only_its_own_messages(run, original, tmp_path):
    data = bytearray((run / "bag_0.mcap").read_bytes())
    chunk = make_reader(io.BytesIO(data)).get_summary().chunk_indexes[1]
    middle = chunk.chunk_start_offset + chunk.chunk_length // 2
    data[middle : middle + 8] = bytes(8)
    (tmp_path / "a.mcap").write_bytes(data)
    bag = Bag(tmp_path / "a.mcap")
    stamps, whole = bag.table(topics.STATE)["stamp"], original.table(topics.STATE)["stamp"]
    assert (stamps[0], stamps[-1]) == (whole[0], whole[-1])
    assert len(stamps) < len(whole)
    assert "damaged" in bag.notices[0]


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
def test_any_damage_gives_a_bag_or_an_input_error(run, tmp_path, storage):
    (file,) = (f for f in rewrite(run, tmp_path / "b", storage).iterdir() if f.suffix != ".yaml")
    whole, random, opened = np.fromfile(file, np.uint8)[:150_000], np.random.default_rng(0), 0
    for _ in range(25):
        data = whole.copy()
        data[random.integers(len(data), size=6)] = random.integers(256, size=6)
        data.tofile(file)
        with suppress(InputError):
            opened += len(Bag(file).table(topics.STATE)) > 0
    assert opened >= 10


def test_split_files_are_read_in_numerical_order(tmp_path):
    name, text = topics.ROS_TYPES[topics.STATE], definition(State)
    for number in (10, 2, 1):
        one_topic(tmp_path / f"b_{number}.mcap", "/state", name, text, [cdr.encode(State(number))])
    (tmp_path / "b_11.mcap").touch()
    bag = Bag(tmp_path)
    assert bag.table(topics.STATE)["stamp"].tolist() == [1, 2, 10]
    assert "b_11.mcap is empty" in bag.notices[0]


def test_a_sqlite_bag_with_no_definitions_is_read_by_the_known_ones(run, original, tmp_path):
    (file,) = rewrite(run, tmp_path / "humble", "sqlite3").glob("*.db3")
    with closing(sqlite3.connect(file)) as database:
        database.execute("DROP TABLE message_definitions")
    assert states_read(Bag(file), original) == 1
    assert_same_rows(Bag(file).poses(), original.poses(), Pose)


def test_a_definition_in_idl_is_understood(tmp_path):
    text = "=" * 80 + "\nIDL: agile_control/msg/State\n"
    text += "module agile_control { module msg { struct State { double stamp; }; }; };"
    name, data = topics.ROS_TYPES[topics.STATE], cdr.encode(State(7.0))[:12]
    path = one_topic(tmp_path / "a.mcap", "/state", name, text, [data], "ros2idl")
    assert Bag(path).table(topics.STATE)["stamp"].tolist() == [7.0]


def test_either_byte_order_is_read_and_a_message_that_is_cut_short_is_counted(tmp_path):
    name, text = topics.ROS_TYPES[topics.STATE], "string problem\nfloat64 stamp"
    big = b"\0\0\0\0" + struct.pack(">I4sd", 4, b"big", 1.0)
    little = b"\0\1\0\0" + struct.pack("<I12sd", 7, b"little", 2.0)
    wild = little[:4] + b"\xff" * 4 + little[8:]
    bag = Bag(
        one_topic(tmp_path / "a.mcap", "/state", name, text, [big, wild, little, b"", big[:-1]])
    )
    states = bag.table(topics.STATE)
    assert (states["problem"].tolist(), states["stamp"].tolist()) == (["big", "little"], [1, 2])
    assert "3 messages cannot be decoded" in bag.notices[0]


def test_fields_that_other_releases_lack_or_add_do_not_matter(tmp_path):
    kept = [f for f in fields(State) if f.name in ("stamp", "pose_age")]
    other_release = make_dataclass(
        "State",
        [("remark", str, scalar("new", "")), *((f.name, float, scalar(3.0, "")) for f in kept)],
    )
    name, messages = topics.ROS_TYPES[topics.STATE], [cdr.encode(other_release())]
    path = one_topic(tmp_path / "a.mcap", "/state", name, definition(other_release), messages)
    (state,) = Bag(path).table(topics.STATE).messages(State)
    assert cdr.encode(state) == cdr.encode(State(stamp=3.0, pose_age=3.0))


def test_a_newer_format_is_refused_with_the_remedy(tmp_path, monkeypatch):
    with Recorder(tmp_path, load_config()) as recorder, monkeypatch.context() as patch:
        patch.setattr(journal, "FORMAT_VERSION", 2)
        recorder.write(topics.JOURNAL, journal.start("", load_config()))
    with pytest.raises(InputError, match=r"format version 2.*update agile_control"):
        Bag(tmp_path)


def test_a_namespace_is_found_and_two_must_be_chosen_between(run, original, tmp_path):
    first = rewrite(run, tmp_path / "a", rename=lambda topic: f"/lab/red{topic}")
    assert states_read(Bag(first), original) == 1
    second = rewrite(run, tmp_path / "b", rename=lambda topic: f"/blue{topic}")
    shutil.copy(second / "b.mcap", first)
    with pytest.raises(InputError, match="--namespace: /blue, /lab/red"):
        Bag(first)
    assert len(Bag(first, "blue").poses()) == len(original.poses())


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "no such bag"),
        (b"", "is empty"),
        (b"t,p_x\n0,1\n", "neither MCAP nor sqlite3"),
        (b"#ROSBAG V2.0\n", "ROS 1 bag"),
        (b"\x89MCAP0\r\n\x01", "holds no messages"),
        (b"SQLite format 3\0" + bytes(100), "holds no messages"),
    ],
)
def test_what_is_not_a_bag_is_refused_by_name_and_cause(tmp_path, content, cause):
    path = tmp_path / "flight.mcap"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(InputError, match=rf"flight\.mcap.*{cause}"):
        Bag(path)
