"""ArduCopter: its limits, its attitude loop, its kill switch, and the way from a stock board."""

import math

import numpy as np
import pytest
from link_helpers import PERIOD, RateRig, board_config, firmware_of
from scipy.spatial.transform import Rotation

from agile_control.boards.mavlink.ardupilot import ArduPilot
from agile_control.boards.mavlink.ardupilot_attitude import attitude_error
from agile_control.boards.mavlink.ardupilot_twin import lab_parameters
from agile_control.boards.mavlink.ardupilot_twin_sitl import Adapter
from agile_control.cli.preflight.board import write_settings
from agile_control.core.messages.sensors import RADIO_KILL
from agile_control.errors import InputError
from agile_control.sim.board import Build
from agile_control.sim.lockstep import Lockstep

WEIGHT = 0.75 * 9.81
CONFIG = board_config("ardupilot")
TUNED = lab_parameters(CONFIG)
RENAMED = {
    **{name: value for name, value in TUNED.items() if not name.startswith("ATC_ACCEL_")},
    **{f"ATC_ACC_{axis}_MAX": 20_000 for axis in "RPY"},
    "ACRO_RP_RATE_TC": 0.005,
}


def objections(parameters):
    (autopilot := ArduPilot()).parameters = parameters
    return list(autopilot.objections(CONFIG))


@pytest.fixture
def read(tmp_path):
    def read(text):
        (file := tmp_path / "lab.param").write_text(text)
        return Adapter.read(Build(tmp_path, file))

    return read


@pytest.mark.parametrize(
    ("board", "name", "value"),
    [
        *((TUNED, f"ATC_ACCEL_{axis}_MAX", 180_000) for axis in "RPY"),
        *((RENAMED, f"ATC_ACC_{axis}_MAX", value) for axis in "RPY" for value in (0, 1800)),
        (TUNED, "ACRO_RP_RATE_TC", 0.1),
        (RENAMED, "ACRO_RP_RATE_TC", 0),
        (TUNED, "INS_GYRO_FILTER", 20),
        (TUNED, "ATC_RAT_PIT_FLTT", 20),
        (TUNED, "ATC_ANG_RLL_P", 4.5),
        (TUNED, "RC7_OPTION", 0),
    ],
)
def test_a_limit_is_refused_and_the_settings_file_lifts_it(read, board, name, value):
    assert not objections(board)
    (objection,) = found = objections(board | {name: value})
    assert objection.refuses and name in objection.fix
    assert not objections(board | read(ArduPilot.settings_file.text(found)))


def test_rate_gains_too_soft_for_any_angle_gain_are_left_to_the_user():
    (objection,) = objections(TUNED | {"ATC_RAT_PIT_P": 0.02})
    assert objection.refuses and "ATC_RAT_PIT_P" in objection.fix and not objection.lines


def test_a_board_with_the_new_names_is_read_at_once():
    rig = RateRig("ardupilot", lambda device: setattr(device, "parameters", RENAMED))
    rig.run(0.1)
    assert rig.driver.is_ready and not rig.driver.problem


def test_a_board_that_does_not_tell_its_attitude_target_is_refused():
    def prepare(device):
        message, target = device._message, "ATTITUDE_TARGET"
        device._message = lambda name: b"" if name == target else message(name)

    rig = RateRig("ardupilot", prepare)
    rig.run(0.1)
    assert "ATTITUDE_TARGET" in rig.driver.problem


def test_the_attitude_error_is_a_tilt_in_the_bodys_axes_and_then_a_yaw():
    body = Rotation.from_rotvec([1.0, -2.0, 0.5])
    target = body * Rotation.from_rotvec([0.3, -0.4, 0]) * Rotation.from_rotvec([0, 0, 0.7])
    body, target = (np.roll(each.as_quat(), 1) for each in (body, target))
    for sign in (1, -1):
        assert attitude_error(body, sign * target) == pytest.approx([0.3, -0.4, 0.7])
    assert attitude_error(body, [math.nan] * 4) == [0, 0, 0]


@pytest.mark.parametrize("axis", range(3))
def test_the_rate_loop_gets_our_rates_although_the_vehicle_falls_behind(axis):
    rig, rates = RateRig("ardupilot", flying=True), np.eye(3)[axis]
    rig.run(1.0, WEIGHT, rates)
    assert rig.device._error[axis] > 0.1
    assert rig.device._wanted == pytest.approx(rates, abs=0.03)


def test_the_attitude_error_stays_short_of_where_our_rates_fade():
    rig = RateRig("ardupilot", flying=True)
    rig.run(1.0, WEIGHT, (0, 6, 0))
    assert 20 < math.degrees(rig.device._error[1]) < 30


def test_the_sticks_are_dead_after_the_timeout_until_the_pilot_changes_mode():
    rig = RateRig("ardupilot", flying=True)
    rig.board.set_fault("link-loss", True)
    rig.truth.velocity[0] = 5.0
    assert np.ptp(rig.run(0.9, WEIGHT)) < 100 and rig.device._mode == 20
    assert np.ptp(rig.run(0.4, WEIGHT)) > 500 and rig.device._mode == 0


def test_a_kill_counts_only_once_the_motors_stand_and_as_long_as_they_do():
    rig = RateRig("ardupilot", flying=True)
    for kills in (True, False):
        rig.board.set_fault("radio-kill", kills)
        assert rig.run(0.08, WEIGHT).min() > 900
    assert RADIO_KILL not in {sample.radio for sample in rig.samples}
    rig.flip("kill", True, WEIGHT)
    rig.run(0.07, WEIGHT)
    rig.board.set_fault("radio-kill", False)
    assert not rig.run(0.12, WEIGHT).any() and rig.radio == RADIO_KILL


def test_a_sample_is_stamped_before_the_gyros_filter():
    rig = RateRig("ardupilot")
    for _ in range(100):
        rig.sensors.gyro[0] = rig.sensors.stamp + PERIOD
        rig.run(PERIOD)
    assert rig.samples[-1].gyro[0] == pytest.approx(rig.samples[-1].stamp, abs=0.001)


def test_parameter_files_of_each_ground_station_are_read_without_their_wiring(read):
    text = "# saved\r\nGUID_TIMEOUT,0.3\r\nFS_OPTIONS  16 # bits\n1\t1\tMOT_SPIN_MIN\t1e-1\t9\n"
    expected = {"GUID_TIMEOUT": 0.3, "FS_OPTIONS": 16, "MOT_SPIN_MIN": 0.1}
    assert read(text + "SERVO1_FUNCTION,36\nAHRS_ORIENTATION,8\n") == expected
    for value in ("soon", "1e999"):
        with pytest.raises(InputError, match=r"lab\.param, line 2"):
            read(f"FS_OPTIONS,16\nGUID_TIMEOUT,{value}")


def test_the_stock_firmware_flies_a_fast_track_with_the_file_that_doctor_writes(cli, tmp_path):
    (stock := tmp_path / "stock.param").write_text("# nothing is set\n")
    lockstep = Lockstep(CONFIG, firmware=(build := firmware_of("ardupilot", stock)))
    for _ in range(round(2 / PERIOD)):
        lockstep.tick()
    lockstep.close()
    assert not lockstep.pilot.status().can_arm
    (finding,) = write_settings(lockstep.link.driver, tmp_path.joinpath)
    board = ["link.protocol=mavlink", "link.simulated_autopilot=ardupilot", "safety.spin_up_time=3"]
    firmware = f"--firmware={build.program}", f"--firmware-parameters={finding.detail}"
    options = "--world=lab", "--controller=dfbc", *firmware, *(f"--set={each}" for each in board)
    result = cli("sim", "track:lemniscate-b", *options)
    assert result.returncode == 0, result.stdout
