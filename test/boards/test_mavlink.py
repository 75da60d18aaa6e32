"""PX4 and ArduPilot: frames against pymavlink's own reader, parameters, and the clock."""

import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from link_helpers import PERIOD, Motors, RateRig, board_config, cuts, pieces
from pymavlink.dialects.v20 import ardupilotmega
from pymavlink.dialects.v20 import common as mav

from agile_control.boards.driver import make_driver
from agile_control.boards.mavlink.frames import Codec
from agile_control.core.messages import RotorCommand
from agile_control.core.messages.sensors import RADIO_PILOT, RADIO_STACK
from agile_control.sim.board import Board

WEIGHT = 0.75 * 9.81
PEER = mav.MAVLink(None, 1, 1)


def imu(stamp):
    return mav.MAVLink_raw_imu_message(stamp, 1, 2, -1000, 4, 5, 6, 7, 8, 9).pack(PEER)


def reader():
    return Codec(1, 191, "RAW_IMU")


def test_a_set_point_is_rates_alone_in_forward_right_down():
    rig = RateRig("px4", flying=True)
    command = RotorCommand(rig.samples[-1].stamp, True, thrust=WEIGHT)
    command.body_rate[:] = (1, 2, 3)
    (sent,) = mav.MAVLink(None).parse_buffer(rig.driver.encode(command))
    assert (sent.get_type(), sent.type_mask) == ("SET_ATTITUDE_TARGET", 0b1000_0000)
    assert (sent.body_roll_rate, sent.body_pitch_rate, sent.body_yaw_rate) == (1, -2, -3)
    assert (sent.target_system, sent.target_component, sent.get_srcComponent()) == (1, 1, 191)
    assert 0.3 < sent.thrust < 0.45


@pytest.mark.parametrize(("board", "z"), [("px4", -9.81), ("ardupilot", -1000)])
def test_a_level_board_sends_gravity_as_its_firmware_does(board, z):
    rig = RateRig(board)
    rig.run(0.01)
    rig.device._due.clear()
    rig.sensors.stamp += PERIOD
    messages = mav.MAVLink(None).parse_buffer(rig.board.emit(rig.sensors))
    assert [each.zacc for each in messages if hasattr(each, "zacc")] == [pytest.approx(z)]


@pytest.mark.parametrize(
    ("board", "name", "value"),
    [
        ("px4", "RC_MAP_KILL_SW", 0),
        ("px4", "RC_MAP_FLTMODE", 0),
        ("px4", "COM_FLTMODE6", -1),
        ("px4", "COM_RC_IN_MODE", 3),
        ("px4", "MAN_OVERRIDE_SPD", 1.0),
        ("px4", "COM_RC_OVERRIDE", 3),
        ("px4", "NAV_RCL_ACT", 0),
        ("px4", "COM_RCL_EXCEPT", 4),
        ("px4", "COM_OF_LOSS_T", 1.0),
        ("px4", "COM_OBL_RC_ACT", 3),
        ("px4", "MAV_FWDEXTSP", 0),
        ("px4", "IMU_INTEG_RATE", 200),
        ("px4", "IMU_INTEG_RATE", 400),
        ("ardupilot", "RC7_OPTION", 0),
        ("ardupilot", "FLTMODE_CH", 0),
        ("ardupilot", "FS_THR_ENABLE", 0),
        ("ardupilot", "FS_OPTIONS", 20),
        ("ardupilot", "GUID_TIMEOUT", 3.0),
        ("ardupilot", "GUID_OPTIONS", 0),
        ("ardupilot", "ATC_ANGLE_BOOST", 1),
        ("ardupilot", "SCHED_LOOP_RATE", 300),
    ],
)
def test_an_unsafe_parameter_is_refused_by_name_and_nothing_is_armed(board, name, value):
    rig = RateRig(board, lambda device: device.parameters.update({name: value}))
    rig.device._mode = rig.device.offboard
    rig.run(0.05)
    rig.run(0.15, WEIGHT)
    assert name.replace("RC7", "RCn").rstrip("6") in rig.driver.problem
    assert rig.radio == RADIO_PILOT and not rig.device._is_armed


@pytest.mark.parametrize(
    ("board", "name"),
    [("px4", "THR_MDL_FAC"), ("px4", "NAV_RCL_ACT"), ("ardupilot", "ATC_ACCEL_R_MAX")],
)
def test_a_missing_parameter_is_refused_by_name(board, name):
    rig = RateRig(board, lambda device: device.parameters.pop(name))
    rig.run(2.4)
    assert rig.driver.is_ready and name in rig.driver.problem


@pytest.mark.parametrize("board", ["px4", "ardupilot"])
def test_a_board_slower_than_the_stack_fills_every_tick_and_has_lost_nothing(board):
    rig = RateRig(board)
    for _ in range(300):
        rig.sensors.gyro[0] = rig.sensors.stamp
        rig.run(PERIOD)
    stamps, rates = np.array([(each.stamp, each.gyro[0]) for each in rig.samples[-200:]]).T
    assert np.diff(stamps) == pytest.approx(PERIOD, abs=1e-8)
    assert np.diff(rates) == pytest.approx(PERIOD, abs=1e-3)
    assert rig.sensors.stamp - stamps[-1] < 0.01
    assert (rig.driver.problem, rig.driver.counters.samples_lost) == ("", 0)


def test_a_board_that_sends_too_few_samples_is_refused_and_its_wiring_is_not_blamed():
    rig = RateRig("px4")
    for _ in range(150):
        rig.run(0.01)
        rig.device._periods["HIGHRES_IMU"] = 0.01
    assert "too few IMU samples" in rig.driver.problem and rig.radio == RADIO_PILOT
    assert rig.driver.counters.samples_lost == 0


def test_the_autopilots_reason_for_not_arming_is_passed_on():
    rig = RateRig("px4")
    rig.run(1.3)
    assert rig.radio == RADIO_STACK

    def text(words, number, chunk=0):
        return mav.MAVLink_statustext_message(mav.MAV_SEVERITY_CRITICAL, words, number, chunk)

    rig.driver.receive(text(b"Mended long ago", 1).pack(PEER), rig.sensors.stamp)
    rig.driver.encode(RotorCommand(rig.samples[-1].stamp, True, thrust=0.3))
    denial = mav.MAVLink_command_ack_message(mav.MAV_CMD_COMPONENT_ARM_DISARM, 1)
    chunks = text(b"Preflight Fail: \x1bgy", 2), text(b"ro\t", 2, 1), text(b"of a lost text", 3, 1)
    chunks += (text(b"and its end", 3, 2),)
    for message in (denial, *chunks, text(b"Arming denied", 4), text(b"Arming denied", 5)):
        rig.driver.receive(message.pack(PEER), rig.sensors.stamp)
    assert rig.driver.problem == "PX4 refused to arm: Preflight Fail: gyro; Arming denied"


@pytest.mark.parametrize(("action", "is_station"), [(0, True), (3, False)])
def test_we_are_a_ground_station_to_px4_only_if_no_failsafe_rests_on_one(action, is_station):
    rig = RateRig("px4", lambda device: device.parameters.update(NAV_DLL_ACT=action))
    rig.run(0.1)
    polls = b"".join(rig.driver.poll(rig.sensors.stamp + n / 100) for n in range(110))
    beats = [each for each in mav.MAVLink(None).parse_buffer(polls) if each.get_msgId() == 0]
    assert any(each.type == mav.MAV_TYPE_GCS for each in beats) == is_station


@pytest.mark.parametrize("board", ["px4", "ardupilot"])
def test_nothing_is_armed_until_the_radio_is_on(board):
    rig = RateRig(board, lambda device: setattr(device.pilot, "radio_is_off", True))
    rig.run(1.5)
    rig.run(0.2, WEIGHT)
    assert "switch the radio on" in rig.driver.problem
    assert rig.radio == RADIO_PILOT and not rig.device._is_armed
    rig.board.set_fault("radio-off", False)
    rig.run(0.2)
    rig.run(0.2, WEIGHT)
    assert rig.device._is_armed and not rig.driver.problem


@pytest.mark.parametrize("restarts", [False, True])
def test_px4s_pilot_keeps_the_vehicle_when_the_cable_or_the_driver_comes_back(restarts):
    rig = RateRig("px4", flying=True)
    rig.board.set_fault("link-loss", True)
    rig.run(0.6)
    rig.board.set_fault("link-loss", False)
    if restarts:
        rig.driver = rig.loopback.driver = make_driver(rig.config)
    for _ in range(750):
        rig.run(PERIOD)
        assert rig.device._mode == rig.device.manual
    assert rig.driver.is_ready and not rig.device._in_failsafe


def test_an_autopilot_that_disarms_itself_is_not_armed_again():
    rig = RateRig("px4", flying=True)
    rig.device._is_armed = False
    assert not rig.run(0.5, WEIGHT).any()
    assert not rig.samples[-1].board_armed


def test_other_systems_on_the_line_are_not_taken_for_the_autopilot():
    rig = RateRig("px4", flying=True)
    manual = mav.MAVLink_heartbeat_message(2, 12, 1, 1 << 16, 3, 3)
    for source in ((2, 1), (1, 154), (255, 190)):
        rig.driver.receive(manual.pack(mav.MAVLink(None, *source)), rig.sensors.stamp)
        assert rig.driver.radio == RADIO_STACK


@pytest.mark.parametrize("drift", [-200e-6, 200e-6])
def test_stamps_are_the_moment_of_the_sample_on_our_clock_over_drift_and_a_restart(drift):
    config = board_config("px4", sample_rate=100)
    driver, motors, chance = make_driver(config, host_time=True), Motors(config), random.Random(0)
    errors, stamps = [], []
    for begins, ticks in ((1.8e9, 2000), (1.8e9 + 23, 300)):
        board, up, down = Board(config), b"", b""
        for tick in range(ticks):
            now, clock = begins + tick * 0.01, 5 + tick * 0.01 * (1 + drift)
            # Requests and replies are each a tick on their way, and often held up for longer.
            if chance.random() < 0.7:
                for sample in driver.receive(up, now):
                    stamps.append(sample.stamp)
                    errors.append(sample.stamp - begins - (sample.accel[0] + 0.2) * 0.01)
                up = b""
            sensors = motors.sensors(clock)
            sensors.accel[0] = tick  # the twin's filter delays it by 0.2
            up += board.receive(down, clock) + board.emit(sensors)
            down = driver.poll(now)
    assert len(stamps) > 2000 and np.diff(stamps).min() > 0
    assert np.abs(errors[1000:1900]).max() < 0.001 and abs(errors[-1]) < 0.006
    assert driver.counters.clock_steps == 1


@given(st.lists(st.binary(max_size=40), max_size=4), cuts)
def test_frames_survive_junk_and_any_split(junk, sizes):
    stream = b"".join(each.replace(b"\xfd", b"") + imu(n) for n, each in enumerate(junk))
    codec = reader()
    found = [each.time_usec for piece in pieces(stream, sizes) for each in codec.feed(piece)]
    assert found == list(range(len(junk)))


def test_any_flipped_bit_costs_that_frame_alone():
    for bit in range(8 * len(imu(1))):
        corrupted = bytearray(imu(1))
        corrupted[bit // 8] ^= 1 << bit % 8
        found = reader().feed(corrupted + 10 * imu(2))
        assert [each.time_usec for each in found].count(2) >= 9 and len(found) <= 10


def test_messages_of_another_dialect_and_signed_ones_are_no_damage():
    signer = mav.MAVLink(None, 1, 1)
    signer.signing.secret_key, signer.signing.sign_outgoing = bytes(32), True
    signed = mav.MAVLink_raw_imu_message(2, *range(9)).pack(signer)
    foreign = ardupilotmega.MAVLink_meminfo_message(1, 2).pack(ardupilotmega.MAVLink(None, 1, 1))
    codec = reader()
    found = [each for byte in imu(1) + foreign + signed for each in codec.feed(bytes([byte]))]
    assert ([each.time_usec for each in found], codec.damaged) == ([1, 2], 0)


def test_a_damaged_number_in_a_message_that_is_not_read_is_no_loss():
    codec, sender, stream = reader(), mav.MAVLink(None, 1, 1), b""
    read, unread = mav.MAVLink_raw_imu_message(*[0] * 10), mav.MAVLink_vfr_hud_message(*[0] * 6)
    for number, message in ((1, read), (130, unread), (3, read), (5, read)):
        sender.seq = number
        stream += message.pack(sender)
    assert (len(codec.feed(stream)), codec.missed) == (3, 1)


def test_endless_headers_fill_no_buffer():
    codec, chance = reader(), random.Random(0)
    for _ in range(300):
        codec.feed(b"".join(chance.choices([b"\xfd", b"\xfd\xff\0\0", b"\0", b"\x1b"], k=100)))
        assert len(codec.pending) <= 280
    assert codec.damaged > 0


def test_the_settings_file_mends_a_stock_px4_and_keeps_a_masks_other_bits():
    stock = {"COM_OF_LOSS_T": 1.0, "COM_RC_IN_MODE": 3, "MAN_OVERRIDE_SPD": 1.0, "MC_AIRMODE": 0}
    stock |= {"IMU_INTEG_RATE": 200, "COM_RCL_EXCEPT": 5}
    rig = RateRig("px4", lambda device: device.parameters.update(stock))
    rig.run(0.1)
    _, *rows = rig.driver.settings_file.text(rig.driver.objections).splitlines()
    for _, _, name, value, kind in (row.split("\t") for row in rows):
        stock[name] = {"6": int, "9": float}[kind](value)
        assert type(stock[name]) is type(rig.device.parameters[name])
    rig = RateRig("px4", lambda device: device.parameters.update(stock))
    rig.run(0.1)
    assert rig.driver.is_ready and not rig.driver.problem and stock["COM_RCL_EXCEPT"] == 1
    assert stock["MC_AIRMODE"] == 0 and len(rig.driver.objections) == 1
