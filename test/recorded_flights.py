"""Bags for the tests of recording and analysis."""

import io
import json
from contextlib import redirect_stdout
from dataclasses import fields
from pathlib import Path

import numpy as np
from rosbags.highlevel import AnyReader
from rosbags.rosbag2 import StoragePlugin, Writer

from agile_control.cli.main import main
from agile_control.config import load_config
from agile_control.logs import Recorder
from agile_control.reference import load_trajectory
from agile_control.sim.faults import parse_fault
from agile_control.sim.flight import fly

CIRCLE = "ellipse:plane=horizontal,v=5,a=10,n=1"
VERSION_1_BAG = Path(__file__).parent / "logs" / "version_1.mcap"


def record(folder, overrides=None, *, spec=CIRCLE, duration=2.0, faults=(), preset=None, **options):
    """Fly `spec` in the simulator, by default with DFBC and starting on it. Gives the recorder."""
    config = load_config(overrides={"controller": "dfbc", **(overrides or {})}, preset=preset)
    options = {"start": "reference", "faults": [parse_fault(text) for text in faults], **options}
    trajectory = load_trajectory(spec, config, duration=duration)
    with Recorder(folder, config) as recorder:
        fly(config, trajectory, recorder=recorder, **options)
    return recorder


def command(*arguments):
    """Run a command with --json in this process. Gives its exit status and its result."""
    with redirect_stdout(io.StringIO()) as output:
        status = main([*map(str, arguments), "--json"])
    return status, json.loads(output.getvalue() or "null")


def rewrite(source, target, storage="mcap", rename=lambda topic: topic, compression=None, clock=0):
    """Copy a bag with the rosbags library, logged `clock` nanoseconds later.

    Topics that `rename` maps to None are left out.
    """
    writer = Writer(target, version=9, storage_plugin=StoragePlugin[storage.upper()])
    if compression:
        writer.set_compression(*compression)
    with AnyReader([source]) as reader, writer:
        copies = {
            old.id: writer.add_connection(
                rename(old.topic), old.msgtype, typestore=reader.typestore
            )
            for old in reader.connections
            if rename(old.topic)
        }
        for old, time, data in reader.messages():
            if old.id in copies:
                writer.write(copies[old.id], clock + time, data)
    return target


def assert_same_rows(found, expected, message_type):
    """`found` holds the first messages of `expected`, field for field."""
    for field in fields(message_type):
        np.testing.assert_array_equal(found[field.name], expected[field.name][: len(found)])
