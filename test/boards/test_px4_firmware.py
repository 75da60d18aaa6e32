"""The real PX4, if a SITL build is named, and the parameter files that it takes."""

import pytest
from link_helpers import board_config, firmware_of
from test_scenarios import Rehearsal

from agile_control.boards.driver import make_driver
from agile_control.boards.mavlink.px4 import Px4
from agile_control.boards.mavlink.px4_twin_sitl import parameters
from agile_control.errors import InputError
from agile_control.reference import load_trajectory
from agile_control.sim.board import Build
from agile_control.sim.faults import parse_fault
from agile_control.sim.flight import fly
from agile_control.sim.lockstep import Lockstep

CONFIG = board_config("px4", controller="dfbc", **{"trajectory.offset": [0, 0, -3.5]})
LAP = "ellipse:plane=horizontal,v=5,a=10,n=1"


def test_a_file_replaces_the_tune_but_not_the_simulated_hardware(tmp_path):
    rows = ("MC_ROLLRATE_P\t0.09\t9", "CAL_ACC0_XOFF\t0.4\t9", "RC_MAP_KILL_SW\t9\t6")
    text = "# Onboard parameters\r\n\r\n" + "".join(f"3\t1\t{row}\r\n" for row in rows)
    (file := tmp_path / "lab.params").write_text(text, "utf-8-sig")
    values = parameters(CONFIG, Build(tmp_path, file))
    assert (values["MC_ROLLRATE_P"], values["RC_MAP_KILL_SW"]) == (0.09, 9)
    assert not values.keys() & {"CAL_ACC0_XOFF", "MC_PITCHRATE_P", "COM_OF_LOSS_T"}


@pytest.mark.parametrize(
    "line", ["MC_AIRMODE,1", "1\t1\tMC_AIRMODE\tnan\t6", "1\t1\tMC_AIRMODE\t1", "1 1 A 1e999 6"]
)
def test_a_line_that_is_not_qgroundcontrols_is_named(tmp_path, line):
    (file := tmp_path / "lab.params").write_text(f"# Mine\n{line}\n")
    with pytest.raises(InputError, match=r"lab\.params, line 2"):
        parameters(CONFIG, Build(tmp_path, file))


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    """What `doctor` would write for a stock PX4."""
    (empty := tmp_path_factory.mktemp("px4") / "stock.params").touch()
    stock = Lockstep(CONFIG, firmware=firmware_of("px4", empty))
    for _ in range(1000):
        stock.tick()
    stock.close()
    driver = stock.link.driver
    assert driver.problem and not stock.pilot.status().can_arm
    return driver.settings_file.text(driver.objections)


def flown(text, folder, *faults):
    (file := folder / "px4.params").write_text(text)
    lap, faults = load_trajectory(LAP, CONFIG, duration=3), [*map(parse_fault, faults)]
    return fly(CONFIG, lap, faults=faults, firmware=firmware_of("px4", file))


def test_stock_firmware_flies_with_the_settings_file_alone(settings, tmp_path):
    result = flown(settings, tmp_path)
    assert result.outcome == "completed", result.reason


def test_and_its_pilot_lands_it_after_the_cable_is_cut(settings, tmp_path):
    result = flown(settings, tmp_path, "link-loss@0.1+2")
    assert result.outcome == "failsafe" and result.world.has_come_to_rest, result.reason


def test_a_refused_arming_gives_the_firmwares_reason(settings, tmp_path):
    result = flown(settings + "1\t1\tCOM_ARM_WO_GPS\t0\t6\n", tmp_path)
    assert result.outcome == "refused"
    assert "PX4 refused to arm: " in result.reason and "position" in result.reason.lower()


@pytest.mark.parametrize("restarts", [False, True])
def test_a_returning_cable_or_driver_leaves_the_pilot_the_sticks_throughout(restarts):
    rig = Rehearsal("px4", firmware_of("px4"), ()).take_off()
    rig.fault("link-loss")
    rig.run(0.7)
    rig.fault("link-loss", False)
    if restarts:
        rig.lockstep.link.driver = make_driver(rig.config)
    device = rig.world.board.device
    assert not rig.run(2, lambda: device._heartbeat.custom_mode not in Px4.pilot_modes)
    assert rig.lockstep.link.driver.is_ready
    rig.lockstep.close()
