"""The port, on pseudo-terminals that these tests create."""

import errno
import fcntl
import os
import select
import struct
import termios

import numpy as np
import pytest
from link_helpers import PERIOD, Motors, board_config

from agile_control.boards.agile import protocol
from agile_control.boards.connection import Connection
from agile_control.core.messages import RotorCommand
from agile_control.errors import InputError
from agile_control.sim.board import Board
from agile_control.sim.pseudo_terminal import PseudoTerminal

CONFIG = board_config("ideal")


@pytest.fixture
def terminal(tmp_path):
    terminal = PseudoTerminal(tmp_path / "board")
    yield terminal
    terminal.close()


def exchange(terminal, board, connection, now, armed):
    """One sample up and its command down. Returns whether the motors then turn."""
    terminal.write(board.emit(Motors(CONFIG).sensors(now)))
    samples = []
    while not samples:
        assert select.select([connection.descriptor], [], [], 30)[0]
        samples = connection.read(now)
    connection.send(RotorCommand(samples[0].stamp, armed, np.full(4, 1000.0)))
    assert select.select([terminal], [], [], 30)[0]
    board.receive(terminal.read(), now)
    return board.rotor_speed_commands(now).any()


def armed_link(terminal):
    board, connection = Board(CONFIG), Connection(CONFIG, terminal.path)
    assert not exchange(terminal, board, connection, 1.0, armed=False)
    assert exchange(terminal, board, connection, 1.0 + PERIOD, armed=True)
    return board, connection


def test_an_unplugged_port_is_reported_and_comes_back_disarmed(terminal):
    board, connection = armed_link(terminal)
    terminal.unplug()
    assert connection.read(1.01) == []
    assert connection.descriptor is None
    assert terminal.path in connection.problem
    connection.send(RotorCommand(1.01, True))
    connection.read(1.02)

    terminal.plug()
    connection.read(connection.deadline)
    assert connection.problem == ""
    assert connection.driver.counters.reconnects == 1
    assert select.select([terminal], [], [], 30)[0]
    board.receive(terminal.read(), 1.12)
    assert not board.rotor_speed_commands(1.12).any()
    assert not exchange(terminal, board, connection, 1.13, armed=True)
    assert not exchange(terminal, board, connection, 1.14, armed=False)
    assert exchange(terminal, board, connection, 1.15, armed=True)
    connection.close()


def test_closing_stops_the_motors(terminal):
    board, connection = armed_link(terminal)
    connection.close()
    assert select.select([terminal], [], [], 30)[0]
    board.receive(terminal.read(), 1.01)
    assert not board.rotor_speed_commands(1.01).any()


def test_samples_from_before_the_first_read_are_not_stamped_as_fresh(terminal):
    connection = Connection(CONFIG, terminal.path, host_time=True)
    terminal.write(Board(CONFIG).emit(Motors(CONFIG).sensors(1.0)))
    assert select.select([connection.descriptor], [], [], 30)[0]
    assert connection.read(60.0) == []
    connection.close()


def test_a_closed_connection_stays_closed(terminal):
    connection = Connection(CONFIG, terminal.path)
    connection.close()
    assert connection.read(5.0) == []
    assert connection.descriptor is None


def test_a_board_that_reads_nothing_never_blocks_the_writer(terminal):
    connection = Connection(CONFIG, terminal.path)
    for _ in range(10000):
        connection.send(RotorCommand())
    assert connection.problem == ""
    connection.close()


def test_a_second_program_is_kept_off_the_port(terminal):
    first = Connection(CONFIG, terminal.path)
    assert "another program" in Connection(CONFIG, terminal.path).problem
    first.close()


def test_a_missing_device_and_a_plain_file_are_told_apart(tmp_path):
    assert "does not exist" in Connection(CONFIG, str(tmp_path / "none")).problem
    notes = tmp_path / "notes"
    notes.write_text("keep")
    assert "no serial port" in Connection(CONFIG, str(notes)).problem
    assert notes.read_text() == "keep"


def test_no_device_is_guessed():
    with pytest.raises(InputError, match=r"link\.port"):
        Connection(CONFIG, "")


def test_a_baud_rate_too_low_for_the_sample_rate_is_refused(terminal):
    with pytest.raises(InputError, match="340000 baud"):
        Connection(CONFIG.updated({"link.baud": 115200}), terminal.path)


def test_the_port_is_set_to_low_latency(terminal, monkeypatch):
    """A pseudo-terminal lacks the setting, so the kernel's two requests for it are stood in for."""
    real_ioctl, flags = fcntl.ioctl, []

    def ioctl(descriptor, request, *arguments):
        if request == termios.TIOCSSERIAL:
            flags.append(arguments[0][4])
        elif request != termios.TIOCGSERIAL:
            real_ioctl(descriptor, request, *arguments)

    monkeypatch.setattr(fcntl, "ioctl", ioctl)
    Connection(CONFIG, terminal.path).close()
    assert flags == [0x2000]  # ASYNC_LOW_LATENCY


def test_a_real_device_that_refuses_low_latency_is_warned_of(terminal, monkeypatch):
    port = Connection(CONFIG, terminal.path)
    port.close()
    assert port.warning == ""
    monkeypatch.setattr("agile_control.boards.connection._PSEUDO_TERMINALS", "/nowhere")
    connection = Connection(CONFIG, terminal.path)
    assert "refused low latency" in connection.warning
    assert connection.problem == ""
    connection.close()


def test_two_stop_bits_reach_the_port_and_count_against_the_baud_rate(terminal):
    config = CONFIG.updated({"link.stop_bits": 2})
    connection = Connection(config, terminal.path)
    assert termios.tcgetattr(connection.descriptor)[2] & termios.CSTOPB
    connection.close()
    with pytest.raises(InputError, match="374000 baud"):
        Connection(config.updated({"link.baud": 345600}), terminal.path)


def test_a_program_that_takes_no_lock_is_kept_off_the_port_until_it_is_closed(terminal):
    def is_held():
        try:
            descriptor = os.open(terminal.path, os.O_RDWR | os.O_NOCTTY)
        except OSError as error:
            return error.errno == errno.EBUSY
        # Root may open a held port, so ask the kernel: TIOCGEXCL.
        (held,) = struct.unpack("i", fcntl.ioctl(descriptor, 0x80045440, bytes(4)))
        os.close(descriptor)
        return bool(held)

    connection = Connection(CONFIG, terminal.path)
    assert is_held()
    connection.close()
    assert not is_held()


def test_a_full_buffer_drops_whole_frames_and_cuts_none(terminal):
    connection, deframer, frames = Connection(CONFIG, terminal.path), protocol.Deframer(), 0
    taken = 0
    for _ in range(4):
        for _ in range(4000):
            connection.send(RotorCommand())
        while taken < connection.bytes_written:
            assert select.select([terminal], [], [], 30)[0]
            data = terminal.read()
            taken, frames = taken + len(data), frames + len(deframer.feed(data))
    assert 0 < frames < 16000
    assert deframer.damaged == 0
    connection.close()


def test_the_end_of_a_frame_from_before_a_lost_port_is_not_sent_after_it(terminal, monkeypatch):
    connection, write = Connection(CONFIG, terminal.path), os.write
    with monkeypatch.context() as full:
        full.setattr(os, "write", lambda descriptor, data: write(descriptor, data[:3]))
        connection.send(RotorCommand())
    terminal.unplug()
    connection.send(RotorCommand())
    assert connection.descriptor is None
    terminal.plug()
    connection.read(1.0)
    assert (connection.problem, connection.bytes_written) == ("", 3)
    connection.close()
