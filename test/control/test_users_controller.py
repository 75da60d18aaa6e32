"""A controller of the user's: it flies, and whatever it does wrong, DFBC takes the vehicle."""

import json
from pathlib import Path

import numpy as np
import pytest

from agile_control.commander import ControllerStage, configure_request
from agile_control.config import load_config
from agile_control.control import loading
from agile_control.core.messages.request import Request
from agile_control.errors import InputError
from agile_control.pilot import Pilot
from agile_control.reference import load_trajectory
from agile_control.sim.lockstep import Lockstep, state_on_reference

TEMPLATE = Path(__file__).parents[2] / "examples" / "my_controller.py"
RATES = f"{TEMPLATE.with_name('my_rate_controller.py')}:MyRateController"
SPOILT = """
from my_controller import MyController
import numpy as np

class Mine(MyController):
    calls = 0

    def update(self, state, reference):
        self.calls += 1
        thrusts = super().update(state, reference)
        if self.calls >= 250:
            {line}
        return thrusts
"""


def written(folder, text):
    (folder / TEMPLATE.name).write_text(TEMPLATE.read_text())
    (folder / "mine.py").write_text(text)
    return f"{folder / 'mine.py'}:Mine"


def circling(name, seconds, then=lambda lockstep: None, settings=None):
    """The pilot and its greatest error on a circle; `then` is called half a second in."""
    config = load_config(overrides={"controller": name, **(settings or {})})
    circle = load_trajectory("ellipse:v=5,a=10", config, ground=False)
    lockstep = Lockstep(config, start=state_on_reference(circle, config), true_state=True)
    lockstep.pilot.follow(circle, start_time=lockstep.world.stamp)
    worst, times = 0.0, np.arange(0, seconds, 1 / config.sample_rate)
    for tick, wanted in enumerate(circle.sample(times)[:, :3]):
        if tick == 250:
            then(lockstep)
        worst = max(worst, np.linalg.norm(lockstep.world.truth.position - wanted))
        lockstep.tick()
    return lockstep.pilot, worst


def test_the_template_takes_off_flies_a_lap_and_lands(cli):
    done = cli("sim", "--duration=3", "--json", f"--controller={TEMPLATE}:MyController")
    assert done.returncode == 0, done.stderr
    summary = json.loads(done.stdout)
    assert summary["outcome"] == "completed" and summary["solver_failures"] == 0
    assert summary["position_rmse"] < 0.05


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("1 / 0", "raised ZeroDivisionError: division by zero (mine.py, line 12)"),
        ("raise SystemExit", "raised SystemExit"),
        ("return None", "returned None, not four finite numbers nor a mapping"),
        ("return [1, 2, 3]", "returned [1, 2, 3]"),
        ("return thrusts * np.nan", "returned array([nan"),
        ("return ['1', '2', '3', '4']", "returned ['1'"),
        ("return [1, 2, 3, [4]]", "returned [1, 2, 3, [4]]"),
        ("return {'thrust': 7, 'body_rates': [0] * 3}", "keys must be thrust and body_rate"),
        ("return {'thrust': thrusts, 'body_rate': [0] * 3}", "thrust is not one finite number"),
        ("return {'thrust': 7, 'body_rate': [0, np.nan, 0]}", "body_rate is not three finite"),
        ("return {'thrust': 7, 'body_rate': [0, 360, 0]}", "body_rate is over 100 rad/s"),
    ],
)
def test_dfbc_takes_the_vehicle_and_the_event_gives_the_error(tmp_path, line, said):
    pilot, worst = circling(written(tmp_path, SPOILT.format(line=line)), 1.0)
    assert [event for event in pilot.events if said in event.reason]
    status = pilot.status()
    assert said in status.warning and "DFBC is flying" in status.warning
    assert (status.mode, status.solver_failures) == ("track", 1) and worst < 0.03


@pytest.mark.parametrize(
    "settings",
    [
        {"inner_loop": "indi"},
        {"inner_loop": "pid"},
        {"inner_loop": "none"},
        {"link.protocol": "betaflight-rates"},
        {"link.protocol": "mavlink"},
    ],
    ids=str,
)
def test_thrust_and_body_rates_fly_on_every_inner_loop_and_reach_it_unchanged(tmp_path, settings):
    pilot, worst = circling(RATES, 1.0, settings=settings)
    assert (pilot.status().solver_failures, worst < 0.1) == (0, True)
    steady = SPOILT.format(line="return {'thrust': 8, 'body_rate': np.float32([0.5, -0.25, 1])}")
    pilot, _ = circling(written(tmp_path, steady), 0.8, settings=settings)
    assert pilot.thrust_command.body_rate.tolist() == [0.5, -0.25, 1]
    assert pilot.thrust_command.thrusts.sum() == pytest.approx(8)
    roll, pitch, yaw = pilot.state.body_rate
    # A board's own yaw loop takes longer than this to settle.
    assert (roll, pitch) == pytest.approx([0.5, -0.25], abs=0.2) and yaw > 0.5


def test_a_yaw_rate_out_of_reach_costs_neither_thrust_nor_tilt(tmp_path):
    spin = SPOILT.format(line="return {'thrust': 8, 'body_rate': [0, 0, 30]}")
    pilot, _ = circling(written(tmp_path, spin), 0.7)
    assert pilot.thrust_command.thrusts.sum() == pytest.approx(8)
    assert abs(pilot.state.body_rate[:2]).max() < 0.3 < pilot.state.body_rate[2]


def test_a_flight_on_body_rates_is_replayed_exactly(cli):
    short = "--duration=0.5", "--start=reference", "--set=link.protocol=mavlink"
    assert cli("sim", *short, "--controller", RATES, "--out=run").returncode == 0
    assert cli("replay", "run", "--controller", RATES).returncode == 0


def test_after_an_overrun_dfbc_keeps_the_vehicle_through_a_change_of_gains():
    def overrun(lockstep):
        lockstep.request(Request("overrun"))
        lockstep.pilot.configure({"dfbc.tilt_gain": 110})

    pilot, worst = circling(f"{TEMPLATE}:MyController", 1.0, overrun)
    assert "overran" in pilot.status().warning and pilot.thrust_command.fallback and worst < 0.03


def test_dfbc_flies_the_failsafe_that_a_wrong_controller_causes(tmp_path):
    pilot, _ = circling(written(tmp_path, SPOILT.format(line="return [2.0] * 4")), 6.0)
    status = pilot.status()
    assert "tracking error" in status.failsafe_reason and "relieved" in status.warning
    assert status.mode == "hover" and status.tracking_error < 0.02


def test_it_holds_its_place_with_a_shifted_centre_of_gravity():
    shifted = {"plant.centre_of_gravity": [0.015, 0, 0]}
    assert circling(f"{TEMPLATE}:MyController", 2.0, settings=shifted)[1] < 0.1


def test_writing_into_its_arguments_harms_nothing(tmp_path):
    line = "state.position[:] = state.gyro_bias[:] = reference.at(0).position[:] = 1e3"
    pilot, worst = circling(written(tmp_path, SPOILT.format(line=line)), 1.0)
    assert not pilot.status().warning and worst < 0.03


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("class Other:\n    def update(self): ...", "has no class Mine; it has Other"),
        ("class Mine: ...", "has no update"),
        ("import absent_library", "importing it raised ModuleNotFoundError"),
        ("def broken(:", "SyntaxError"),
        ("class Mine:\n    def update(self): ...", "making it raised TypeError"),
    ],
)
def test_a_class_that_cannot_be_used_is_refused_with_the_cause(tmp_path, text, said):
    with pytest.raises(InputError, match=said):
        Pilot(load_config(overrides={"controller": written(tmp_path, text)}))


@pytest.mark.parametrize(
    ("name", "said"),
    [("absent.py:Mine", "cannot read"), ("absent:Mine", "no such module"), ("mine.py", "FILE.py")],
)
def test_a_name_that_leads_nowhere_is_refused(name, said):
    with pytest.raises(InputError, match=said):
        Pilot(load_config(overrides={"controller": name}))


def test_a_name_in_a_request_or_a_stored_configuration_imports_nothing(tmp_path):
    name = written(tmp_path, f"open({str(tmp_path / 'ran')!r}, 'w')")
    stage = ControllerStage(load_config(overrides={"controller": "dfbc"}))
    reply = stage.request(configure_request({"controller": name}))
    assert not reply.accepted and "not loaded" in reply.reason
    assert stage.status().controller == "dfbc"
    with pytest.raises(InputError, match="not loaded"):
        ControllerStage(load_config(overrides={"controller": name}))
    assert not (tmp_path / "ran").exists()


def test_a_changed_file_is_loaded_again_and_has_another_fingerprint(tmp_path):
    seen = []
    for version in (1, 2):
        name = written(tmp_path, f"class Mine:\n    version = {version}\n    def update(): ...")
        loading.load(name)
        seen.append((loading.loaded(name).version, loading.fingerprint(name)))
    assert [version for version, _ in seen] == [1, 2] and seen[0][1] != seen[1][1]
