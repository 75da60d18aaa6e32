"""Real firmware is kept off the network, ends with its flight, and fails in plain words."""

import select
import subprocess
import sys

import pytest
from link_helpers import board_config

from agile_control.boards.twin.sandbox import TCP, UDP, Sandbox
from agile_control.errors import InputError, SetupError
from agile_control.sim.board import Build, checked_adapter

# Tells its network's interfaces, and has a child that holds the connection open too.
PROGRAM = """
import os, socket, time
line = socket.create_connection(("127.0.0.1", 5000))
os.fork() and line.send(" ".join(name for _, name in socket.if_nameindex()).encode())
time.sleep(60)
"""


@pytest.fixture
def sandbox():
    probe = ["unshare", "--map-root-user", "--net", "--pid", "--fork", "true"]
    if subprocess.run(probe, capture_output=True, timeout=60).returncode:
        pytest.skip("needs user namespaces")
    made = Sandbox("The firmware")
    yield made
    made.close()


def test_it_has_only_a_loopback_and_leaves_nothing_behind(sandbox):
    server = sandbox.open(TCP, 5000)
    server.listen()
    sandbox.start([sys.executable, "-IS", "-c", PROGRAM])
    assert sandbox.is_readable(server, 30)
    with server.accept()[0] as line:
        assert sandbox.read(line, 30) == b"lo"
        sandbox.close()
        assert select.select([line], [], [], 30)[0] and not line.recv(1)
    assert not sandbox.folder.exists()


def test_a_program_that_ends_is_quoted(sandbox):
    silent = sandbox.open(UDP)
    sandbox.start(["sh", "-c", "echo no such airframe >&2"])
    with pytest.raises(SetupError, match="(?s)The firmware has ended.*no such airframe"):
        sandbox.wait_for(silent)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--firmware", "/bin/sh"], "link.protocol agile"),
        (["--firmware-parameters", "a.txt"], "needs --firmware"),
    ],
)
def test_a_build_that_cannot_be_flown_is_refused_before_anything_starts(cli, words, cause):
    result = cli("sim", *words)
    assert result.returncode == 2 and cause in result.stderr


def test_a_bad_parameter_file_is_refused_with_the_build(tmp_path):
    (program := tmp_path / "px4").write_bytes(b"PX4 server already running")
    (file := tmp_path / "lab.params").write_text("MC_AIRMODE 1\n")
    program.chmod(0o700)
    with pytest.raises(InputError, match="line 1"):
        checked_adapter(board_config("px4"), Build(program, file))
