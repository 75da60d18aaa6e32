"""What holds for every board that takes thrust and body rates: signs, and who has the vehicle."""

import math

import numpy as np
import pytest
from link_helpers import RATE_BOARDS, RateRig

from agile_control.boards.driver import make_driver
from agile_control.core.messages import RotorCommand
from agile_control.core.messages.sensors import RADIO_KILL, RADIO_PILOT, RADIO_STACK

WEIGHT = 0.75 * 9.81
every_board = pytest.mark.parametrize("board", RATE_BOARDS)


def is_ours(rig):
    """Whether the motors follow a thrust that the pilot would never give."""
    return rig.run(0.04, 4 * WEIGHT).min() > 1800


@every_board
def test_readings_and_rates_keep_our_axes(board):
    rig = RateRig(board, flying=True)
    assert rig.run(0.02, WEIGHT) == pytest.approx(rig.config.vehicle.hover_speed, rel=0.15)
    assert rig.samples[-1].board_armed and 0.2 < rig.samples[-1].throttle < 0.5
    # Rolling right lifts the left, pitching down lifts the rear, and rotors 1 and 3 yaw left.
    for axis, faster in enumerate(([0, 3], [2, 3], [0, 2])):
        before = rig.run(0.06, WEIGHT)
        assert np.flatnonzero(rig.run(0.012, WEIGHT, np.eye(3)[axis]) > before).tolist() == faster
    rig.sensors.accel[:], rig.sensors.gyro[:] = (1, -2, 12), (0.3, 0.5, -0.7)
    rig.run(0.1, WEIGHT)
    sample = rig.samples[-1]
    assert [*sample.accel, *sample.gyro] == pytest.approx([1, -2, 12, 0.3, 0.5, -0.7], abs=0.01)
    assert sample.voltage == 16 and np.isnan(sample.rotor_speeds).all()


@every_board
def test_a_disarmed_command_stops_the_motors_and_is_not_taken_for_the_pilots_kill(board):
    rig = RateRig(board, flying=True)
    assert not rig.run(0.01).any()
    assert not rig.run(0.5).any()
    assert RADIO_KILL not in {sample.radio for sample in rig.samples}


@every_board
def test_disarming_is_repeated_until_the_board_has_heard_it(board):
    rig = RateRig(board, flying=True)
    stamp = rig.samples[-1].stamp
    assert rig.driver.encode(RotorCommand(stamp))  # lost on the way
    assert not rig.run(0.15).any()


@every_board
def test_the_pilot_takes_over_and_no_command_reaches_or_stops_the_motors(board):
    rig = RateRig(board, flying=True)
    rig.flip("takeover", True, WEIGHT)
    rig.run(0.05, WEIGHT)
    assert rig.radio == RADIO_PILOT
    assert not is_ours(rig)
    assert rig.run(0.5).min() > 900
    assert 0.15 < rig.samples[-1].throttle < 0.4


@every_board
def test_the_vehicle_is_taken_again_only_by_arming_anew(board):
    rig = RateRig(board, flying=True)
    rig.flip("takeover", True, WEIGHT)
    rig.run(0.4, WEIGHT)
    rig.flip("takeover", False, WEIGHT)
    assert rig.run(0.06, 4 * WEIGHT) == pytest.approx(1100, rel=0.15)
    assert rig.radio == RADIO_PILOT
    rig.run(0.008)  # two samples of the slowest board
    assert rig.radio == RADIO_STACK
    assert is_ours(rig)


@every_board
def test_a_vehicle_that_is_handed_to_a_disarmed_stack_stays_the_pilots(board):
    rig = RateRig(board, flying=True)
    rig.flip("takeover", True, WEIGHT)
    rig.run(0.05, WEIGHT)
    rig.run(0.4)
    rig.flip("takeover", False)
    for _ in range(20):
        assert rig.run(0.02) == pytest.approx(1100, rel=0.15)
    rig.truth.velocity[2] = -3.0
    assert rig.run(0.05).min() > 1280


@every_board
def test_the_pilots_kill_is_reported_and_its_release_starts_nothing(board):
    rig = RateRig(board, flying=True)
    rig.flip("kill", True, WEIGHT)
    assert not rig.run(0.07, WEIGHT).any()
    assert rig.radio == RADIO_KILL
    assert (rig.samples[-1].board_armed, rig.samples[-1].throttle) == (False, 0)
    rig.truth.position[2] = 0.0
    rig.flip("kill", False, WEIGHT)
    for _ in range(20):
        assert rig.run(0.02, WEIGHT).max() < 400


@every_board
@pytest.mark.parametrize("failure", ["silence", "cable", "exit", "nan"])
def test_a_failing_computer_leaves_the_vehicle_to_the_pilot_with_its_motors_turning(board, failure):
    rig = RateRig(board, flying=True)
    rig.run(0.01, 2 * WEIGHT)
    if failure == "exit":
        rig.board.receive(rig.driver.stop(), rig.sensors.stamp)
    rig.board.set_fault("link-loss", failure == "cable")
    for _ in range(30):
        thrust = math.nan if failure == "nan" else 2 * WEIGHT
        commands = rig.run(0.02, thrust, answer=failure != "silence")
        assert commands.min() > 900
    assert commands == pytest.approx(1100, rel=0.15)
    rig.board.set_fault("link-loss", False)
    assert not is_ours(rig)
    assert rig.radio == RADIO_PILOT and "commands stopped" in rig.driver.problem
    assert rig.run(0.1).min() > 900


@every_board
def test_rates_are_not_held_while_commands_are_late(board):
    rig = RateRig(board, flying=True)
    turning = rig.run(0.02, WEIGHT, (0, 0, 1))
    late = rig.run(0.08, answer=False)
    assert np.ptp(late) < np.ptp(turning) / 2
    assert is_ours(rig)


@every_board
def test_a_bridge_that_restarts_in_flight_neither_takes_nor_stops_the_vehicle(board):
    rig = RateRig(board, flying=True)
    rig.loopback.driver = make_driver(rig.config)
    rig.run(1.5, WEIGHT)
    assert not is_ours(rig)
    assert rig.run(0.3).min() > 900


@every_board
def test_an_idling_vehicle_is_disarmed_when_the_program_ends(board):
    rig = RateRig(board)
    rig.run(1.3)
    assert rig.run(rig.config.safety.spin_up_time, 0.3).all()
    rig.board.receive(rig.driver.stop(), rig.sensors.stamp)
    assert not rig.run(0.01, answer=False).any()


@every_board
def test_a_noisy_cable_costs_samples_but_not_the_vehicle(board):
    rig = RateRig(board, flying=True)
    rig.board.set_fault("link-noise", True, 0.02)
    before = len(rig.samples)
    rig.run(2.0, WEIGHT)
    samples, counters = rig.samples[before:], rig.driver.counters
    assert {sample.radio for sample in samples} == {RADIO_STACK}
    assert 10 <= counters.samples_lost <= 60 and counters.damaged_frames >= 10
    assert np.diff([sample.stamp for sample in samples]).min() > 0
    assert {round(sample.accel[2], 1) for sample in samples} == {9.8}


@every_board
def test_a_board_that_is_not_aligned_with_the_vehicle_is_refused(board):
    rig = RateRig(board, flying=True, **{"estimator.imu_rotation_deg": [0, 0, 90]})
    rig.run(0.01)
    assert "alignment" in rig.driver.problem
    assert not is_ours(rig)
