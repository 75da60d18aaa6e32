"""What holds for every driver with its board: arming, bad commands, noise and loss."""

import math
import random

import numpy as np
import pytest
from agile_board import decode_command, encode_sample
from hypothesis import given
from hypothesis import strategies as st
from link_helpers import BOARDS, PERIOD, Rig, board_config

from agile_control.boards.agile import protocol
from agile_control.boards.betaflight import msp
from agile_control.boards.driver import make_driver
from agile_control.core.messages import RotorCommand
from agile_control.sim.board import Board, Loopback

SPEEDS = [900.0, 1100.0, 1300.0, 1500.0]
WATCHDOG_TICKS = 100
AGILE = ["ideal", "firmware"]


def flying(board, start=1.0, **overrides):
    config = board_config(board, **overrides)
    rig = Rig(Loopback(config), config, start)
    rig.run(2)
    rig.run(200, SPEEDS)
    return rig


@pytest.mark.parametrize("board", BOARDS)
def test_each_rotor_reaches_its_own_command(board):
    rig = flying(board)
    assert rig.motors.speeds == pytest.approx(SPEEDS, rel=3e-3)
    assert rig.samples[-1].rotor_speeds == pytest.approx(SPEEDS, rel=3e-3)
    assert rig.samples[-1].board_armed
    assert not rig.run(1).any()


@pytest.mark.parametrize("board", BOARDS)
def test_a_restarted_bridge_does_not_arm_until_the_flight_was_disarmed(board):
    rig = flying(board)
    rig.loopback.driver = make_driver(board_config(board))
    for _ in range(50):
        assert not rig.run(1, SPEEDS).any()
    assert not rig.samples[-1].board_armed
    rig.run(1)
    assert rig.run(1, SPEEDS).all()


@pytest.mark.parametrize("board", AGILE)
def test_a_restarted_board_ignores_armed_commands_and_stamps_go_on(board):
    rig = flying(board)
    rig.loopback.board = Board(board_config(board))
    assert not rig.run(50, SPEEDS).any()
    assert not rig.samples[-1].board_armed
    assert np.diff([sample.stamp for sample in rig.samples]) == pytest.approx(PERIOD)


@pytest.mark.parametrize("board", BOARDS)
def test_motors_stop_and_stay_stopped_when_commands_cease(board):
    rig = flying(board)
    assert rig.run(WATCHDOG_TICKS - 2, answer=False).all()
    assert not rig.run(4, answer=False).any()
    assert not rig.run(20, SPEEDS).any()
    assert not rig.samples[-1].board_armed


@pytest.mark.parametrize("board", AGILE)
def test_the_watchdog_stops_the_motors_when_the_link_is_lost(board):
    rig = flying(board)
    rig.loopback.board.set_fault("link-loss", True)
    assert not rig.run(WATCHDOG_TICKS + 2, SPEEDS).any()
    rig.loopback.board.set_fault("link-loss", False)
    assert not rig.run(20, SPEEDS).any()
    assert "watchdog" in rig.loopback.driver.problem
    assert rig.loopback.driver.counters.samples_lost == WATCHDOG_TICKS + 2
    rig.run(2)
    assert rig.loopback.driver.problem == ""
    assert rig.run(1, SPEEDS).all()


def test_betaflight_keeps_turning_without_a_link_and_is_stopped_when_it_returns():
    rig = flying("betaflight")
    rig.loopback.board.set_fault("link-loss", True)
    assert rig.run(3 * WATCHDOG_TICKS, SPEEDS).all()
    rig.loopback.board.set_fault("link-loss", False)
    assert not rig.run(2, SPEEDS).any()


@pytest.mark.parametrize("board", BOARDS)
def test_a_short_loss_is_ridden_out(board):
    rig = flying(board)
    rig.loopback.board.set_fault("link-loss", True)
    rig.run(WATCHDOG_TICKS // 2, SPEEDS)
    rig.loopback.board.set_fault("link-loss", False)
    assert rig.run(5, SPEEDS).all()


@pytest.mark.parametrize("board", BOARDS)
def test_a_computer_that_repeats_one_old_command_does_not_keep_the_motors_turning(board):
    rig = flying(board)
    stale = RotorCommand(rig.samples[-1].stamp, True, np.array(SPEEDS))
    for _ in range(2 * WATCHDOG_TICKS + 5):
        rig.loopback.down(stale)
        commands = rig.run(1, answer=False)
    assert not commands.any()


@pytest.mark.parametrize("board", BOARDS)
def test_noise_is_counted_and_never_reaches_the_motors_or_the_samples(board):
    rig = flying(board)
    rig.loopback.board.set_fault("link-noise", True, 0.02)
    for _ in range(1500):
        assert rig.run(1, SPEEDS) == pytest.approx(SPEEDS, rel=0.02)
    counters = rig.loopback.driver.counters
    assert 15 <= counters.samples_lost <= 90
    assert counters.damaged_frames >= 15
    assert np.diff([sample.stamp for sample in rig.samples]).min() > 0
    assert np.array([sample.accel for sample in rig.samples]) == pytest.approx(
        np.tile([0, 0, 9.81], (len(rig.samples), 1)), abs=0.005
    )


def test_noise_brings_samples_in_bursts_of_16_ms():
    rig = flying("ideal")
    rig.loopback.board.set_fault("link-noise", True, 0.0)
    counts = []
    for _ in range(16):
        before = len(rig.samples)
        rig.run(1, SPEEDS)
        counts.append(len(rig.samples) - before)
    assert counts == [0, 0, 0, 0, 0, 0, 0, 8] * 2


@pytest.mark.parametrize("board", AGILE)
def test_the_flight_goes_on_when_the_boards_clock_wraps(board):
    start = protocol.CLOCK_WRAP / 1e6 - 0.2
    rig = flying(board, start)
    assert rig.samples[-1].board_armed
    stamps = [sample.stamp for sample in rig.samples]
    assert stamps == pytest.approx(start + PERIOD * np.arange(202), abs=1e-6, rel=0)
    assert rig.loopback.driver.counters.clock_steps == 0


def test_a_jump_of_the_stamps_is_counted_and_taken_out():
    rig = flying("ideal")
    rig.loopback.board.set_fault("link-wrap", True)
    assert rig.run(100, SPEEDS).all()
    assert np.diff([sample.stamp for sample in rig.samples]) == pytest.approx(PERIOD)
    assert rig.loopback.driver.counters.clock_steps == 1


def sample_frame(sequence, stamp):
    return encode_sample(protocol.Sample(sequence, 0, stamp, stamp, 0, 0, (0.0,) * 11))


def test_stamps_follow_our_clock_over_a_reboot_of_the_board():
    driver = make_driver(board_config("ideal"), host_time=True)
    (before,) = driver.receive(sample_frame(30000, 60_000_000), 500.0)
    (after,) = driver.receive(sample_frame(1, 2000), 503.0)
    assert (before.stamp, after.stamp) == (500.0, 503.0)


@pytest.mark.parametrize("drift", [-200e-6, 200e-6])
def test_stamps_stay_with_our_clock_while_the_boards_drifts(drift):
    driver, chance = make_driver(board_config("ideal"), host_time=True), random.Random(0)
    stamps = []
    for burst in range(0, 30000, 8):
        data = b"".join(sample_frame(tick, 2000 * tick) for tick in range(burst, burst + 8))
        taken = 1.8e9 + (burst + 7) * PERIOD * (1 + drift)
        delay = 0.5 * (burst == 16000) + chance.expovariate(1000)
        stamps += [sample.stamp for sample in driver.receive(data, taken + delay)]
    assert stamps[-1] == pytest.approx(taken, abs=0.001, rel=0)
    assert np.diff(stamps) == pytest.approx(PERIOD, rel=0.002)


def test_no_loss_is_counted_when_the_sequence_number_wraps():
    driver = make_driver(board_config("ideal"))
    assert len(driver.receive(sample_frame(65535, 2000) + sample_frame(0, 4000), 0.0)) == 2
    assert driver.counters.samples_lost == 0


def test_a_board_of_another_version_is_named():
    driver = make_driver(board_config("ideal"))
    assert driver.receive(protocol.frame(bytes([2, 1]) + bytes(80)), 0.0) == []
    assert "version 2" in driver.problem


@given(st.lists(st.lists(st.floats(), min_size=4, max_size=4), min_size=1, max_size=5))
def test_no_bad_number_reaches_the_wire(requests):
    config = board_config("ideal")
    agile, betaflight = (make_driver(board_config(b), armed=True) for b in ("ideal", "betaflight"))
    for speeds in requests:
        command = RotorCommand(0.0, True, np.array(speeds))
        (body,) = protocol.Deframer().feed(agile.encode(command))
        assert all(0 <= s <= config.vehicle.speed_max for s in decode_command(body).speeds)
        ((_, payload),) = msp.Deframer(msp.REQUEST).feed(betaflight.encode(command))
        assert all(1000 <= value <= 2000 for value in msp.THROTTLES.unpack(payload))


@pytest.mark.parametrize("board", BOARDS)
def test_a_nan_command_is_bridged_briefly_and_then_stops_the_motors(board):
    rig = flying(board)
    broken = [math.nan, *SPEEDS[1:]]
    assert rig.run(10, broken) == pytest.approx(SPEEDS, rel=0.01)
    assert rig.loopback.driver.counters.bad_commands == 10
    assert not rig.run(WATCHDOG_TICKS, broken).any()
    assert not rig.run(5, SPEEDS).any()


@pytest.mark.parametrize("board", BOARDS)
def test_mutated_traffic_breaks_neither_end(board):
    """Checksums are often made good again, so that the parsers behind them are reached too."""
    config, chance = board_config(board), random.Random(5)
    driver, device = make_driver(config), Board(config)

    def mutate(data, header):
        if board == "betaflight":
            messages = msp.Deframer(header).feed(data)
            bodies = [msp.frame(header, *message)[4:-1] for message in messages]
        else:
            bodies = protocol.Deframer().feed(data)
        stream = chance.randbytes(chance.choice([0, 0, 0, 30]))
        for body in map(bytearray, bodies):
            for _ in range(chance.choice([0, 1, 1, 8])):
                place = chance.randrange(1, len(body) + 1)
                body[place : place + chance.choice([1, 1, 1, 0, 9])] = chance.randbytes(1)
            body = bytes(body)
            is_msp = board == "betaflight"
            stream += msp.frame(header, body[0], body[1:]) if is_msp else protocol.frame(body)
        return stream

    rig = Rig(None, config)
    for tick in range(3000):
        now = 1 + tick * PERIOD
        command = RotorCommand(now, tick % 20 > 0, np.array(SPEEDS))
        data = device.receive(mutate(driver.poll(now) + driver.encode(command), msp.REQUEST), now)
        data += device.emit(rig.motors.sensors(now))
        for sample in driver.receive(mutate(data, msp.REPLY), now):
            assert math.isfinite(sample.stamp)
        speeds = device.rotor_speed_commands(now)
        assert np.isfinite(speeds).all() and speeds.min() >= 0
    assert driver.counters.samples > 300
