"""The MSP driver, against yamspy and against the layouts in Betaflight's source."""

import io
import math
import random
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from link_helpers import Rig, board_config, cuts, pieces
from yamspy import MSPy

from agile_control.link import make_driver, msp
from agile_control.link.betaflight import set_motor_frame
from agile_control.messages import RotorCommand, Sensors
from agile_control.sim.board import Loopback, make_board

CONFIG = board_config("betaflight")
CODES = MSPy.MSPCodes
messages = st.tuples(st.integers(0, 254), st.binary(max_size=100)).filter(
    lambda message: msp.frame(msp.REPLY, *message).count(msp.REPLY) == 1
)


class Wire(io.BytesIO):
    def read(self, size=1):
        data = super().read(size)
        assert len(data) == size, "yamspy wants more bytes than the frame has"
        return data


def peer(data=b""):
    """yamspy on bytes instead of a port."""
    client = MSPy(device=None, logfilename=None, loglevel="ERROR")
    client.conn, client.INAV = Wire(data), False
    return client


def written_by_peer(code, payload):
    client = peer()
    client.send_RAW_msg(code, list(payload))
    return client.conn.getvalue()


def reply(accel=(0, 0, 2048), gyro=(0, 0, 0), rpm=(0,) * 4, invalid=0, centivolts=1620):
    """Packed field by field as msp.c writes it, not with the driver's layouts."""
    imu = struct.pack("<9h", *accel, *gyro, 11, 12, 13)
    motors = bytes([len(rpm)]) + b"".join(
        struct.pack("<IHBHHH", speed, invalid, 40, 16, 3, 100) for speed in rpm
    )
    analog = struct.pack("<BHHhH", centivolts // 10, 250, 1023, 1200, centivolts)
    payload = b"".join(bytes([len(part)]) + part for part in (imu, motors, analog))
    return b"$M>" + written_by_peer(230, payload)[3:]


@given(messages)
def test_requests_are_the_bytes_that_yamspy_writes(message):
    assert msp.frame(msp.REQUEST, *message) == written_by_peer(*message)


def test_the_motor_command_is_the_one_that_yamspy_writes():
    values = [1000, 1234, 1700, 2000]
    expected = written_by_peer(CODES["MSP_SET_MOTOR"], MSPy.convert(values, 16))
    assert set_motor_frame(values) == expected


def test_yamspy_and_the_driver_read_the_simulated_board_alike():
    board, driver = make_board(CONFIG), make_driver(CONFIG)
    board.emit(Sensors(1.0, np.array([1.0, -20, 45]), np.array([-9, 0.5, 3]), voltage=15.37))
    data = board.receive(driver.poll(1.0), 1.0)
    (sample,) = driver.receive(data, 1.0)

    client = peer(data)
    assert client.receive_msg()["code"] == CODES["MSP_SET_MOTOR"]
    message = client.receive_msg()
    assert not message["crcError"] and not message["packet_error"]
    imu, _, analog = msp.split_replies(bytes(message["dataView"]))
    client.process_MSP_RAW_IMU(bytearray(imu))
    client.process_MSP_ANALOG(bytearray(analog))
    assert [CODES["MSP_RAW_IMU"], CODES["MSP_ANALOG"]] == [msp.RAW_IMU, msp.ANALOG]
    assert client.SENSOR_DATA["accelerometer"] == [209, -4177, 9398]
    assert client.SENSOR_DATA["gyroscope"] == [-8449, 469, 2816]
    assert sample.accel == pytest.approx([1, -20, 45], abs=0.003)
    assert sample.gyro == pytest.approx([-9, 0.5, 3], abs=0.0006)
    assert client.ANALOG["voltage"] == sample.voltage == 15.37
    assert client.receive_msg()["code"] == CODES["MSP_STATUS"]


def test_counts_and_betaflights_motor_numbers_become_si_units_and_ours():
    data = reply((1024, -2048, 4096), (16384, -8192, 0), rpm=(6000, 12000, 18000, 60000))
    (sample,) = make_driver(CONFIG).receive(data, 3.0)
    assert sample.stamp == 3.0
    assert sample.accel == pytest.approx(9.80665 * np.array([0.5, -1, 2]))
    assert sample.gyro == pytest.approx(np.radians([1000, -500, 0]))
    rear_right, front_right, rear_left, front_left = math.tau * np.array([100, 200, 300, 1000])
    assert sample.rotor_speeds == pytest.approx([front_left, front_right, rear_right, rear_left])
    assert sample.voltage == 16.2


@pytest.mark.parametrize(("rotor", "output"), [(0, 3), (1, 1), (2, 0), (3, 2)])
def test_each_rotor_drives_its_quadx_output(rotor, output):
    data = make_driver(CONFIG, armed=True).encode(RotorCommand(0.0, True, 900.0 * np.eye(4)[rotor]))
    assert [value > 1000 for value in struct.unpack("<4H", data[5:13])] == [
        number == output for number in range(4)
    ]


def test_invalid_telemetry_and_an_unmeasured_battery_read_as_missing():
    (sample,) = make_driver(CONFIG).receive(reply(invalid=10000, centivolts=0), 0.0)
    assert np.isnan(sample.rotor_speeds).all() and math.isnan(sample.voltage)


def test_zero_rpm_from_a_driven_motor_reads_as_missing():
    driver = make_driver(CONFIG, armed=True)
    for tick in range(50):
        (sample,) = driver.receive(reply(rpm=(9500, 0, 9500, 9500)), tick * 0.002)
        driver.encode(RotorCommand(sample.stamp, True, np.full(4, 1000.0)))
    assert np.isnan(sample.rotor_speeds).tolist() == [False, True, False, False]


def test_it_refuses_to_arm_without_a_power_cut():
    config = CONFIG.updated({"link.betaflight.power_cut_fitted": False})
    rig = Rig(Loopback(config), config)
    rig.run(2)
    assert not rig.run(10, 1000).any()
    assert "link.betaflight.power_cut_fitted" in rig.loopback.driver.problem


def test_a_board_armed_by_its_receiver_is_reported_as_not_following():
    driver = make_driver(CONFIG, armed=True)
    status = msp.frame(msp.REPLY, msp.STATUS, struct.pack("<HHHIB", 125, 0, 0x21, 1, 0))
    (sample,) = driver.receive(status + reply(), 0.0)
    assert not sample.board_armed
    assert "receiver" in driver.problem


def test_a_mixer_that_is_no_quadrotor_is_named():
    driver = make_driver(CONFIG)
    assert driver.receive(reply(rpm=(0,) * 6), 0.0) == []
    assert "QUADX" in driver.problem


def test_polls_keep_the_sample_rate_however_often_it_is_asked():
    driver = make_driver(CONFIG)
    assert sum(bool(driver.poll(now)) for now in np.arange(0, 0.999, 0.0003)) == 500


def test_the_byte_that_opens_betaflights_command_line_is_never_sent():
    assert 2 not in make_driver(CONFIG).poll(0.0)
    chance = random.Random(0)
    for _ in range(20000):
        values = [chance.choice([1000, 2000, chance.randint(1000, 2000)]) for _ in range(4)]
        data = set_motor_frame(values)
        assert 2 not in data
        for sent, wanted in zip(struct.unpack("<4H", data[5:13]), values, strict=True):
            assert abs(sent - wanted) <= 2 and 1000 <= sent <= 2000
            assert (sent == 1000) == (wanted == 1000)


@given(st.lists(st.tuples(st.binary(max_size=30), messages), max_size=4), cuts)
def test_frames_survive_junk_and_any_split(parts, sizes):
    stream = b"".join(junk.replace(b"$", b"") + msp.frame(msp.REPLY, *m) for junk, m in parts)
    deframer = msp.Deframer(msp.REPLY)
    found = [message for piece in pieces(stream, sizes) for message in deframer.feed(piece)]
    assert found == [message for _, message in parts]


def test_any_flipped_bit_costs_that_frame_alone():
    intact = reply()
    for bit in range(8 * len(intact)):
        corrupted = bytearray(intact)
        corrupted[bit // 8] ^= 1 << bit % 8
        assert len(make_driver(CONFIG).receive(corrupted + 3 * intact, 0.0)) == 3


def test_no_truncated_reply_is_taken_or_spoils_the_next():
    for seed, size in np.ndindex(20, len(reply()) - 2):
        data = reply(accel=(seed, 7 * seed, 2048), centivolts=1600 + seed)
        (sample,) = make_driver(CONFIG).receive(data[:size] + data, 0.0)
        assert sample.voltage == (1600 + seed) / 100


def test_endless_headers_fill_no_buffer():
    deframer, chance = msp.Deframer(msp.REPLY), random.Random(0)
    for _ in range(300):
        deframer.feed(b"".join(chance.choices([b"$M>", b"$M", b"\xff", b"$", b"\x01"], k=100)))
        assert len(deframer.pending) <= 261
    assert deframer.damaged > 0
