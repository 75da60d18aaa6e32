"""The MSP driver, against yamspy and against the layouts in Betaflight's source."""

import io
import math
import random
import struct
from collections import deque

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from link_helpers import Rig, board_config, cuts, pieces
from yamspy import MSPy

from agile_control.boards.betaflight import msp, settings
from agile_control.boards.betaflight.motor_driver import set_motor_frame
from agile_control.boards.driver import make_driver
from agile_control.core.messages import RotorCommand, Sensors
from agile_control.sim.board import Board, Loopback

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


def introduced(config=CONFIG, armed=False, **payloads):
    """A driver that has had its questions answered, by a board with these other replies."""
    board, driver = Board(config), make_driver(config, armed=armed)
    board.device.payloads |= {getattr(msp, name): bytes(value) for name, value in payloads.items()}
    for now in np.arange(-0.1, -0.093, 0.002):
        driver.receive(board.receive(driver.poll(now), now), now)
    assert driver.is_ready and not driver.counters.samples
    return driver


@given(messages)
def test_requests_are_the_bytes_that_yamspy_writes(message):
    assert msp.frame(msp.REQUEST, *message) == written_by_peer(*message)


def test_the_motor_command_is_the_one_that_yamspy_writes():
    values = [1000, 1234, 1700, 2000]
    expected = written_by_peer(CODES["MSP_SET_MOTOR"], MSPy.convert(values, 16))
    assert set_motor_frame(values) == expected


def test_yamspy_and_the_driver_read_the_simulated_board_alike():
    board, driver = Board(CONFIG), introduced()
    board.emit(Sensors(1.0, np.array([1.0, -20, 45]), np.array([-9, 0.5, 3]), voltage=15.37))
    data = board.receive(driver.poll(1.0), 1.0)
    (sample,) = driver.receive(data, 1.0)

    client = peer(data)
    assert client.receive_msg()["code"] == CODES["MSP_SET_MOTOR"]
    assert client.receive_msg()["code"] == CODES["MSP_STATUS"]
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


def test_counts_and_betaflights_motor_numbers_become_si_units_and_ours():
    data = reply((1024, -2048, 4096), (16384, -8192, 0), rpm=(6000, 12000, 18000, 60000))
    (sample,) = introduced().receive(data, 3.0)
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
    (sample,) = introduced().receive(reply(invalid=10000, centivolts=0), 0.0)
    assert np.isnan(sample.rotor_speeds).all() and math.isnan(sample.voltage)


def test_zero_rpm_from_a_driven_motor_reads_as_missing():
    driver = introduced(armed=True)
    for tick in range(50):
        (sample,) = driver.receive(
            reply(rpm=(9500 + tick, 0, 9500 + tick, 9500 + tick)), tick * 0.002
        )
        driver.encode(RotorCommand(sample.stamp, True, np.full(4, 1000.0)))
    assert np.isnan(sample.rotor_speeds).tolist() == [False, True, False, False]


def test_it_refuses_to_arm_without_a_power_cut():
    config = CONFIG.updated({"link.betaflight.power_cut_fitted": False})
    rig = Rig(Loopback(config), config)
    rig.run(2)
    assert not rig.run(10, 1000).any()
    assert "link.betaflight.power_cut_fitted" in rig.loopback.driver.problem


def test_a_board_armed_by_its_receiver_is_reported_as_not_following():
    driver = introduced(armed=True, STATUS=struct.pack("<HHHIB", 125, 0, 0x21, 1, 0))
    (sample,) = driver.receive(reply(), 0.0)
    assert not sample.board_armed
    assert "receiver" in driver.problem


def test_a_mixer_that_is_no_quadrotor_is_named():
    driver = introduced()
    assert driver.receive(reply(rpm=(0,) * 6), 0.0) == []
    assert "QUADX" in driver.problem


def test_polls_keep_the_sample_rate_however_often_it_is_asked():
    driver = make_driver(CONFIG)
    assert sum(bool(driver.poll(now)) for now in np.arange(0, 0.999, 0.0003)) == 500


def test_the_byte_that_opens_betaflights_command_line_is_never_sent():
    questions = (msp.frame(msp.REQUEST, *msp.request(each)) for each in settings.QUESTIONS)
    assert 2 not in introduced().poll(0.0) + b"".join(questions)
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
    intact, driver = reply(), introduced()
    for bit in range(8 * len(intact)):
        corrupted = bytearray(intact)
        corrupted[bit // 8] ^= 1 << bit % 8
        assert len(driver.receive(corrupted + 3 * intact, 0.0)) == 3


def test_no_truncated_reply_is_taken_or_spoils_the_next():
    driver = introduced()
    for seed, size in np.ndindex(20, len(reply()) - 2):
        data = reply(accel=(seed, 7 * seed, 2048), centivolts=1600 + seed)
        (sample,) = driver.receive(data[:size] + data, 0.0)
        assert sample.voltage == (1600 + seed) / 100


def test_endless_headers_fill_no_buffer():
    deframer, chance = msp.Deframer(msp.REPLY), random.Random(0)
    for _ in range(300):
        deframer.feed(b"".join(chance.choices([b"$M>", b"$M", b"\xff", b"$", b"\x01"], k=100)))
        assert len(deframer.pending) <= 261
    assert deframer.damaged > 0


@pytest.mark.parametrize("delay", [0.002, 0.01, 0.1])
@pytest.mark.parametrize("every", [math.inf, 50])
def test_the_round_trip_is_that_of_the_request_answered_and_only_lost_replies_count(delay, every):
    board, driver, wire = Board(CONFIG), introduced(), deque()
    trips, dropped = [], 0
    for tick in range(1000):
        now = tick * 0.002
        board.emit(Sensors(now))
        wire.append(board.receive(driver.poll(now), now))
        if tick < 800 and tick % every == 25:
            wire[-1], dropped = wire[-1][:-1], dropped + 1
        if len(wire) > round(delay / 0.002):
            driver.receive(wire.popleft(), now)
            trips.append(driver.counters.round_trip)
    assert trips[-50:] == pytest.approx([delay] * 50)
    assert delay - 1e-9 < min(trips) <= max(trips) < delay + 0.009
    assert driver.counters.samples_lost == dropped


@pytest.mark.parametrize("sign", [1, -1])
def test_a_saturated_sensor_that_wraps_keeps_its_sign(sign):
    driver, readings = introduced(), []
    for count in (12000, 26000, 32767, 32900, 32900, 36000, 30000, 2000):
        sent = (sign * count + 32768) % 65536 - 32768
        (sample,) = driver.receive(reply((0, 0, sent), (sent, 0, 0)), 0.0)
        readings += [
            sample.accel[2] / 9.80665 * 2048 / count,
            sample.gyro[0] / 34.9066 * 32768 / count,
        ]
    assert readings == pytest.approx([sign] * 16, rel=1e-4)


def test_a_rail_that_is_hit_within_one_sample_has_no_sign_to_believe():
    (sample,) = introduced().receive(reply((0, 0, -32700)), 0.0)
    assert np.isnan(sample.accel).tolist() == [False, False, True]


@pytest.mark.parametrize("frozen_at", [0.99, 1.0, 1.05])
def test_the_last_speed_of_a_silent_speed_controller_does_not_run_the_loop_away(frozen_at):
    rig = Rig(Loopback(CONFIG), CONFIG)
    rig.run(2)
    rig.run(200, 1100)
    honest, stuck = rig.motors.sensors, iter([1100 * frozen_at])

    def silent(stamp):
        sensors = honest(stamp)
        sensors.rotor_speeds[2] = next(stuck, math.nan)
        return sensors

    rig.motors.sensors = silent
    for wanted in (1100, 1400, 900):
        for _ in range(15):
            rig.run(10, wanted)
            assert rig.motors.speeds[2] == pytest.approx(rig.motors.speeds[0], rel=0.06)
    assert np.isnan(rig.samples[-1].rotor_speeds).tolist() == [False, False, True, False]


@pytest.mark.parametrize(
    ("api", "sensors", "counts_per_g", "range_deg", "is_sure"),
    [
        (48, (13, 12), 2048, 2000, True),  # ICM-42688-P
        (46, (18, 19), 2048, 2293.76, True),  # LSM6DSO
        (48, (17, 16), 2048, 2293.76, True),  # LSM6DSV16X
        (46, (16, 17), 4096, 2000, True),  # BMI160
        (48, (18, 17), 1024, 4000, True),  # IIM-42653
        (47, (22, 21), 1024, 4000, True),  # IIM-42652, whose range has since been corrected
        (48, (22, 21), 2048, 2000, True),
        (45, (), 512, 2000, False),
        (49, (40, 40), 2048, 2000, False),
    ],
)
def test_the_scales_are_those_of_the_sensors_that_the_board_names(
    api, sensors, counts_per_g, range_deg, is_sure
):
    driver = introduced(API_VERSION=(0, 1, api), ACTIVE_SENSORS=sensors)
    (sample,) = driver.receive(reply((0, 0, counts_per_g), (8192, 0, 0)), 0.0)
    assert sample.accel[2] == pytest.approx(9.80665)
    assert sample.gyro[0] == pytest.approx(math.radians(range_deg / 4))
    assert ["gyro_range_deg" in each.fix for each in driver.objections] == [True] * (not is_sure)


def test_scales_in_the_configuration_outrank_the_boards():
    scales = {"accel_counts_per_g": 4096, "gyro_range_deg": 4000}
    driver = introduced(CONFIG.updated({"link": {"betaflight": scales}}))
    (sample,) = driver.receive(reply((0, 0, 4096), (8192, 0, 0)), 0.0)
    assert (sample.accel[2], sample.gyro[0]) == pytest.approx((9.80665, math.radians(1000)))
