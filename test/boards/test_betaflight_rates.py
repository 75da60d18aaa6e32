"""Flying Betaflight by its sticks: the curves and settings that are read from the board."""

import random
import re
import struct
from collections import deque
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from link_helpers import RateRig, board_config, firmware_of

from agile_control.boards.betaflight import msp, settings
from agile_control.boards.betaflight.gains import gain_objections
from agile_control.boards.betaflight.session import MspSession
from agile_control.boards.betaflight.settings import Setup
from agile_control.boards.driver import Counters
from agile_control.boards.objections import Objection
from agile_control.boards.thrust_map import ThrustMap
from agile_control.core.messages.sensors import RADIO_PILOT, RADIO_STACK
from agile_control.errors import InputError
from agile_control.sim.board import Board, Build
from agile_control.sim.lockstep import Lockstep

BOARD, WEIGHT = "betaflight-rates", 0.75 * 9.81


def rig_with(settings=(), **payloads):
    def prepare(device):
        device.settings.update(settings)
        device.payloads |= {getattr(msp, name): bytes(value) for name, value in payloads.items()}

    return RateRig(BOARD, prepare)


def answers_of(rig):
    port, deframer = rig.board, msp.Deframer(msp.REPLY)
    requests = {each: msp.frame(msp.REQUEST, *msp.request(each)) for each in settings.QUESTIONS}
    return {each: deframer.feed(port.receive(data, 0.0))[0][1] for each, data in requests.items()}


def tuning(kind=3, rate=20, expo=0, boost=120, limit=1998, throttle=(50, 0, 50), cap=(0, 100)):
    """RC_TUNING, field by field as Betaflight writes it."""
    middle, throttle_expo, hover = throttle
    first = (rate, expo, boost, boost, boost, 0, middle, throttle_expo, 0, 0)
    return bytes((*first, expo, rate, rate, expo, *cap)) + struct.pack(
        "<3HBB", *[limit] * 3, kind, hover
    )


@pytest.mark.parametrize(
    ("kind", "rate", "expo", "boost", "at_half", "at_full"),
    [
        (0, 100, 0, 70, 153.8, 666.7),  # Betaflight
        (0, 220, 40, 0, 332.0, 1021.6),
        (1, 37, 50, 80, 161.9, 666.0),  # Raceflight
        (2, 100, 30, 70, 119.2, 666.7),  # KISS
        (3, 7, 0, 67, 185.0, 670.0),  # Actual
        (3, 20, 54, 100, 198.8, 1000.0),
        (4, 100, 30, 67, 137.3, 670.0),  # Quick
    ],
)
def test_each_kind_of_rate_curve_is_inverted(kind, rate, expo, boost, at_half, at_full):
    setup = Setup(answers_of(rig_with(RC_TUNING=tuning(kind, rate, expo, boost))))
    assert setup.sticks(0, np.radians([at_half, -at_full, at_half])) == [1750, 1000, 1250, 1000]
    assert setup.sticks(1, np.radians([0, 2 * at_full, 0])) == [1500, 2000, 1500, 2000]


def test_the_middle_deadbands_reversal_throttle_limit_and_channel_order_are_the_boards():
    settings = {"mid_rc": 1520, "deadband": 20, "yaw_control_reversed": "ON", "min_check": 1100}
    linear = tuning(rate=100, boost=100, cap=(1, 80))
    setup = Setup(answers_of(rig_with(settings, RC_TUNING=linear, RX_MAP=(1, 2, 3, 0))))
    sticks = setup.sticks(0.4, np.radians([500, 0, 500]))
    assert sticks == [1780, 1520, 1770, 1550]
    assert struct.unpack("<4H", setup.frame(sticks)[5:13]) == (1550, 1780, 1520, 1770)


@pytest.mark.parametrize(
    ("settings", "payloads", "named"),
    [
        ({}, {"API_VERSION": (0, 1, 46)}, "2026.6"),
        ({}, {"API_VERSION": (0, 1, 47)}, "2026.6"),
        ({}, {"API_VERSION": (0, 2, 50)}, "2026.6"),
        ({"msp_override_channels_mask": 0}, {}, "msp_override_channels_mask"),
        ({"msp_override_channels_mask": 11}, {}, "msp_override_channels_mask"),
        ({"msp_override_channels_mask": 31}, {}, "msp_override_channels_mask"),
        ({"msp_override_failsafe": "ON"}, {}, "msp_override_failsafe"),
        ({"serial_update_rate_hz": 100}, {}, "serial_update_rate_hz"),
        ({"min_check": "?"}, {}, "min_check"),
        ({"runaway_takeoff_prevention": "ON"}, {}, "runaway_takeoff_prevention"),
        ({}, {"FAILSAFE": (3, 60, 226, 4, 0, 100, 0, 1)}, "failsafe_procedure"),
        ({}, {"FAILSAFE": (15, 60, 226, 4, 0, 100, 0, 0)}, "failsafe_delay"),
        ({}, {"FAILSAFE": (3, 60, 232, 3, 0, 100, 0, 0)}, "failsafe_throttle = 130"),
        ({"alt_hold_climb_rate": 50}, {}, "alt_hold_climb_rate = 10"),
        ({}, {"FAILSAFE": ()}, "does not tell its failsafe"),
        ({}, {"RC_TUNING": tuning(rate=7, boost=67)}, "body_rate_max"),
        ({}, {"API_VERSION": (0, 1, 50)}, "gyro_range_deg"),
        ({}, {"FEATURES": (0, 0x40, 0, 0)}, "RX_MSP"),
        ({}, {"FEATURES": (8, 0x10, 0, 0)}, "3D"),
        ({}, {"MODE_RANGES": (50, 1, 32, 48)}, "ARM a switch"),
        ({}, {"MODE_RANGES": (0, 0, 0, 48, 50, 1, 32, 48)}, "ARM a switch"),
        ({}, {"MODE_RANGES": (0, 0, 32, 48)}, "MSP OVERRIDE a switch"),
        ({}, {"MODE_RANGES": (0, 0, 32, 48, 50, 1, 0, 24, 50, 1, 24, 48)}, "MSP OVERRIDE a switch"),
        ({}, {"MODE_RANGES": (0, 0, 32, 48, 50, 0, 20, 48)}, "different switches"),
        ({}, {"MODE_RANGES_EXTRA": (2, 0, 0, 0, 50, 0, 13)}, "no link"),
        ({}, {"RC_TUNING": tuning(throttle=(50, 30, 50))}, "thr_expo"),
        ({}, {"RX_MAP": (0, 1, 3, 5)}, "map"),
    ],
)
def test_an_unsafe_set_up_is_refused_by_name_and_gets_no_sticks(settings, payloads, named):
    rig = rig_with(settings, **payloads)
    sent, receive = [], rig.board.receive
    rig.board.receive = lambda data, now: sent.append(data) or receive(data, now)
    rig.device._is_armed = True
    rig.run(0.02)
    rig.run(0.02, WEIGHT)
    assert named in rig.driver.problem
    assert rig.radio == RADIO_PILOT
    assert msp.SET_RAW_RC not in dict(msp.Deframer(msp.REQUEST).feed(b"".join(sent)))


def test_the_manuals_set_up_draws_no_objection_and_a_slow_one_only_advice():
    rig = rig_with()
    rig.run(1.0)
    assert (rig.driver.objections, rig.radio) == ([], RADIO_STACK)
    rig = rig_with({"acc_lpf_hz": 25}, RC_TUNING=tuning(cap=(2, 90)), FEATURES=(8, 0, 0, 0))
    rig.run(1.0)
    assert (len(rig.driver.objections), rig.radio) == (3, RADIO_STACK)


@pytest.mark.parametrize(
    ("api", "numbers", "name"), [(48, (26, 25), "virtual"), (49, (26, 25), "ICM56686")]
)
def test_sensors_are_numbered_by_the_api(api, numbers, name):
    rig = rig_with(API_VERSION=(0, 1, api), ACTIVE_SENSORS=numbers)
    rig.run(1.0)
    assert f"{name} gyro" in rig.driver.identity and not rig.driver.objections
    assert rig.samples[-1].accel[2] == pytest.approx(9.81 * (8 if api == 48 else 1), rel=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_late_and_lost_replies_are_never_taken_for_those_of_other_questions(seed):
    rig, chance, on_the_way = rig_with(), random.Random(seed), deque()
    right, session = answers_of(rig), MspSession(0.01, Counters(), (), settings.QUESTIONS)
    for now in np.arange(0, 60, 0.01):
        if (reply := rig.board.receive(session.poll(now), now)) and chance.random() > 0.1:
            on_the_way.append((now + chance.choice([0.0] * 30 + [0.3, 0.7]), reply))
        while on_the_way and on_the_way[0][0] <= now:
            session.receive(on_the_way.popleft()[1], now)
            assert session.answers.items() <= right.items()
    assert session.is_complete


@pytest.mark.parametrize(("lag", "rings"), [(0.03, True), (0.008, False)])
def test_stock_gains_are_lowered_for_slow_motors_and_then_accepted(lag, rings):
    config = board_config(BOARD, **{"vehicle.motor_time_constant": lag})
    stock = bytes((45, 80, 30, 47, 84, 34, 45, 80, 0))
    text = settings.SETTINGS_FILE.text([*gain_objections(stock, config, ThrustMap(config))])
    assert bool(text) == ("set i_yaw = 24" in text) == rings
    lowered = [int(value) for value in re.findall(r"set p_\w+ = (\d+)", text)] or [45, 47]
    assert 22 < min(lowered) <= max(lowered) < (35 if rings else 50)
    gains = bytes((lowered[0], 20, 30, lowered[1], 20, 34, 45, 24, 0))
    assert not [*gain_objections(gains, config, ThrustMap(config))]


def test_sticks_that_come_back_changed_are_refused():
    rig = rig_with()
    answer = rig.device._answer
    reversed_throttle = msp.THROTTLES.pack(1620, 1570, 1400, 1890)
    rig.device._answer = lambda *asked: reversed_throttle if asked[0] == msp.RC else answer(*asked)
    rig.run(1.0)
    assert "rxrange" in rig.driver.problem and rig.radio == RADIO_PILOT


def test_a_setting_that_is_changed_on_the_ground_is_noticed():
    rig = rig_with()
    rig.board.set_fault("radio-kill", True)
    rig.run(0.2)
    rig.device.settings["msp_override_failsafe"] = "ON"
    rig.run(2.5)
    assert "msp_override_failsafe" in rig.driver.problem


def test_a_mode_in_which_sticks_are_not_rates_hands_the_vehicle_to_the_pilot():
    rig = RateRig(BOARD, flying=True)
    rig.device.other_modes.add(1)
    rig.run(0.01, WEIGHT)
    assert "ANGLE" in rig.driver.problem and rig.radio == RADIO_PILOT
    assert rig.run(0.5).min() > 900


def test_rotor_speeds_come_where_they_are_asked_for():
    rig = RateRig(BOARD, **{"link.betaflight.rotor_speeds": True})
    rig.sensors.rotor_speeds[:] = (900, 1000, 1100, 1200)
    rig.run(0.01)
    assert rig.samples[-1].rotor_speeds == pytest.approx([900, 1000, 1100, 1200], abs=0.1)


def test_mutated_answers_are_refused_or_give_sticks_that_can_be_sent():
    rig, chance, refused = rig_with(), random.Random(1), 0
    sound = answers_of(rig)
    for _ in range(1500):
        answers = dict(sound)
        for name in chance.sample([*sound], 2):
            data, place = bytearray(sound[name]), chance.randrange(len(sound[name]) + 1)
            noise = chance.choice([chance.randbytes(1), b"\0" * 3, b"\xff" * 3, b"99999", b""])
            data[place : place + chance.choice([1, 3, 50])] = noise
            answers[name] = bytes(data)
        try:
            setup = Setup(answers)
        except Objection:
            refused += 1
            continue
        list(setup.objections(rig.config))
        assert len(setup.frame(setup.sticks(chance.random(), (35.0, -1.0, 0.0)))) == 14
    assert 100 < refused < 1400


def test_a_board_that_will_not_disarm_is_held_at_idle_until_the_pilot_takes_it():
    rig = RateRig(BOARD, flying=True)
    answer = rig.device._answer
    rig.device._answer = lambda code, payload: answer(code, b"" if code == 99 else payload)
    assert 0 < rig.run(1.5).max() < 400
    assert "disarm it by radio" in rig.driver.problem
    for active in (True, False):
        rig.board.set_fault("radio-takeover", active)
        assert rig.run(0.4).min() > 900


def test_a_factory_fresh_firmware_is_told_its_faults_and_takes_off_on_the_file(tmp_path):
    config, file = board_config(BOARD, controller="dfbc"), tmp_path / "settings.txt"
    file.write_text("")
    with closing(Lockstep(config, firmware=firmware_of(BOARD, file))) as fresh:
        for _ in range(1500):  # long enough for its serial port to fall far behind
            fresh.tick()
        driver = fresh.link.driver
    said = " ".join(map(str, driver.objections))
    for name in ("channels_mask", "MSP OVERRIDE", "runaway", "failsafe_delay", "serial_update"):
        assert name in said
    file.write_text(driver.settings_file.text(driver.objections))
    with closing(Lockstep(config, firmware=firmware_of(BOARD, file))) as loaded:
        for tick in range(2200):
            loaded.tick()
            if tick in (500, 700):
                (loaded.pilot.arm if tick == 500 else loaded.pilot.takeoff)()
        assert not loaded.link.driver.objections
        assert loaded.world.plant.position[2] == pytest.approx(
            config.safety.takeoff_height, abs=0.1
        )


def test_the_firmware_refuses_a_bad_line_and_another_program(tmp_path):
    config, file = board_config(BOARD), tmp_path / "settings.txt"
    file.write_text("set min_check = 99999\n")
    with pytest.raises(InputError, match="no SITL build of Betaflight"):
        Board(config, firmware=Build(Path("/bin/sh")))
    with pytest.raises(InputError, match="INVALID VALUE of `set min_check = 99999`"):
        Board(config, firmware=firmware_of(BOARD, file))
