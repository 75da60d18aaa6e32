"""Plans are checked with equations and geometry that are written here, not with the planner's."""

import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import yaml
from recorded_flights import command
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicHermiteSpline
from scipy.spatial.transform import Rotation

from agile_control.commander.fence import Fence
from agile_control.commander.modes import Refusal
from agile_control.commander.route import Route
from agile_control.config import load_config
from agile_control.control.plan import ROW
from agile_control.errors import InputError
from agile_control.planning.planner import Planner
from agile_control.racing import plan_race, proof
from agile_control.reference import Trajectory, load_trajectory
from agile_control.reference.laps import repeated
from agile_control.reference.track import Track, load_track
from agile_control.reference.transitions import at_rest
from agile_control.reference.yawing import YAW_SHARE, keeps_heading
from benchmarks.racing import random_case

OPENING = {"position": [4, 0, 1.5], "heading_deg": 20, "width": 1.2, "height": 1.2}
BALL = {"position": [6, 3, 2], "radius": 0.3}
PILLAR = {"position": [2, -0.1], "radius": 0.3}
SHORT = {"start": [0, 0, 1], "finish": [3, 4, 1], "gates": [OPENING, BALL], "obstacles": [PILLAR]}
RADIUS = 0.14 * (1 + math.cos(math.radians(56)))
CONFIG = load_config()


def planned(config=CONFIG, margin=None, **changes):
    return plan_race(Track.model_validate(SHORT | changes), config, margin)


def path_of(race):
    spline = CubicHermiteSpline(race.times, race.rows[:, :3], race.rows[:, 3:6])
    return spline(np.arange(0, race.duration, 2e-4))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("race")
    (folder / "track.yaml").write_text(yaml.safe_dump(SHORT))
    status, result = command("plan", folder / "track.yaml", "--out", folder)
    assert status == 0 and 0 < result["lap_times"][0] < result["duration"]
    assert result["solve_seconds"] > 0
    return folder


@pytest.fixture(scope="module")
def fastest():
    return planned(margin=0)


def columns(folder, *names):
    table = np.genfromtxt(folder / "trajectory.csv", delimiter=",", names=True)
    return np.column_stack([table[name] for name in names])


def test_the_files_thrusts_alone_fly_the_whole_plan(folder):
    car, times = CONFIG.vehicle, columns(folder, "t")[:, 0]
    thrusts = columns(folder, "u_1", "u_2", "u_3", "u_4")
    names = [f"{part}_{axis}" for part in "pvqw" for axis in "xyz"]
    states = columns(folder, *names[:9], "q_w", *names[9:])
    x, y = 0.14 * math.cos(math.radians(56)), 0.14 * math.sin(math.radians(56))
    lever = car.torque_coefficient / car.thrust_coefficient
    mixer = np.array([[y, -y, -y, y], [-x, -x, x, x], [lever, -lever, lever, -lever]])

    def derivative(time, state):
        now = np.array([np.interp(time, times, rotor) for rotor in thrusts.T])
        turned, rate = Rotation.from_quat(state[6:10]).as_matrix(), state[10:]
        flow = state[3:6] @ turned
        force = [0, 0, now.sum() + car.lift * flow[:2] @ flow[:2]] - car.drag * flow
        turning = np.append(state[9] * rate + np.cross(state[6:9], rate), -state[6:9] @ rate) / 2
        angular = (mixer @ now - np.cross(rate, car.inertia * rate)) / car.inertia
        return np.r_[state[3:6], turned @ force / car.mass - [0, 0, 9.81], turning, angular]

    flown = solve_ivp(derivative, times[[0, -1]], states[0], t_eval=times, rtol=1e-7, atol=1e-8)
    assert np.abs(flown.y.T[:, :3] - states[:, :3]).max() < 0.002
    np.testing.assert_allclose(states[[0, -1], :3], [SHORT["start"], SHORT["finish"]], atol=1e-4)
    assert np.abs(states[[0, -1]][:, [3, 4, 5, 6, 7, 10, 11, 12]]).max() < 1e-3


def test_lagging_motors_can_give_the_thrusts_and_the_margin_stays_free(folder):
    times, speeds = columns(folder, "t"), np.sqrt(columns(folder, "u_1", "u_2", "u_3", "u_4"))
    commands = (speeds[1:] + speeds[:-1]) / 2 + 0.03 * np.diff(speeds, axis=0) / np.diff(
        times, axis=0
    )
    assert commands.min() > 0 and commands.max() ** 2 == pytest.approx(0.8 * 8.5, rel=0.005)


def test_the_proof_notices_a_thrust_that_is_a_hundredth_off(fastest):
    rows = fastest.rows.copy()
    rows[40:60, 13] *= 1.01
    assert fastest.drift < 1e-4
    with pytest.raises(InputError, match="from where its thrusts lead"):
        proof.drift(fastest.times, rows, CONFIG.vehicle)


def test_with_no_margin_it_grazes_what_is_in_the_way_but_touches_nothing_between_nodes(fastest):
    path = path_of(fastest)
    pillar = np.linalg.norm(path[:, :2] - PILLAR["position"], axis=1).min() - 0.3 - RADIUS
    local = Rotation.from_euler("z", -20, degrees=True).apply(path - OPENING["position"])
    edge = np.abs(local[:, 1:]).max(axis=1) - 0.625
    assert 0 < pillar < 0.01 and np.hypot(local[:, 0], edge).min() > RADIUS + 0.025
    assert edge[np.flatnonzero(np.diff(np.sign(local[:, 0])) > 0)[0]] < 0
    assert 0.29 < np.linalg.norm(path - BALL["position"], axis=1).min() < 0.3
    assert path[:, 2].min() > RADIUS and 0 < fastest.clearance[0] < pillar + 1e-4


def test_a_climb_takes_the_time_of_full_thrust_and_then_free_fall():
    still = {"drag": [0, 0, 0], "lift": 0, "motor_time_constant": 0.002}
    config = load_config(overrides={"vehicle": still, "control.body_rate_max": [0.1, 0.1, 0.1]})
    gates = [{"position": [0, 0, 3], "radius": 0.5}]
    race = planned(config, 0, finish=[0, 0, 6], gates=gates, obstacles=[])
    least = math.sqrt(2 * 5 * (1 / (34 / 0.75 - 9.81) + 1 / 9.81))
    assert least < race.duration < 1.025 * least


@pytest.mark.parametrize(("name", "most"), [("nine_points", 7.05), ("split_s", 17.65)])
def test_the_published_tracks_are_flown_in_the_best_known_times(shared, name, most):
    tracks = shared / "data" / "tracks"
    config = load_config(tracks / "benchmark_vehicle.yaml")
    race = plan_race(load_track(tracks / f"{name}.yaml"), config, 0)
    assert 0.99 * most < race.duration < most
    assert (np.abs(race.rows[:, 10:13]).max(axis=0) < np.array([15, 15, 3]) * 1.002).all()


def test_later_laps_are_flying_laps_and_with_no_finish_it_brakes_above_the_floor():
    gates = [{"position": [x, y, 0.4], "radius": 0.3} for x, y in ((3, 0), (3, 3), (0, 1))]
    race = planned(margin=0, gates=gates, laps=3, finish=None, obstacles=[], start=[0, 0.5, 0.4])
    first, second, _ = race.lap_times
    assert second < 1.2 * first and sum(race.lap_times) < race.duration - 0.1
    speeds = np.linalg.norm(race.rows[:, 3:6], axis=1)
    assert speeds[(race.times > 0.4) & (race.times < sum(race.lap_times))].min() > 2
    assert speeds[-1] < 1e-3 and path_of(race)[:, 2].min() > RADIUS


def test_it_leaves_room_to_brake_inside_a_fence_that_the_free_plan_breaks(fastest):
    config = load_config(overrides={"safety": {"fence_min": [-2, -2, 0], "fence_max": [8, 6, 4]}})
    fence, race = Fence.of(config), planned(config, 0)
    assert "no room to brake" in fence.problem(fastest.trajectory)
    assert fence.plan_problem(Planner(config).plan(race.trajectory)) == ""


def test_a_board_that_takes_rates_can_keep_the_planned_heading(fastest):
    config = load_config(overrides={"link.protocol": "mavlink"})
    race = planned(config, 0)
    shares = [
        np.abs(np.gradient(one.rows[:, 12], one.times) * 0.0043 / (2.37e-8 / 1.51e-6))
        / np.maximum(one.rows[:, 13:].sum(axis=1), 0.75 * 9.81 / 2)
        for one in (race, fastest)
    ]
    assert keeps_heading(race.trajectory, config)
    assert shares[0].max() < 1.05 * YAW_SHARE < shares[1].max()


def test_a_slow_rate_loop_gets_a_wider_margin_and_slower_turns():
    keys = {"link.protocol": "mavlink", "vehicle.rate_time_constant": 0.06}
    race = planned(load_config(overrides=keys))
    turning = np.gradient(race.rows[:, 10:12], race.times, axis=0)
    assert race.rows[:, 13:].max() < 0.601 * 8.5
    assert np.abs(race.rows[:, 10:12]).max() < 4.01 and np.abs(turning).max() < 20


def test_it_goes_round_a_wall_whose_gaps_are_too_narrow():
    wall = [{"position": [2, y], "radius": 0.3} for y in (-1.35, -0.45, 0.45, 1.35)]
    path = path_of(planned(gates=[BALL | {"position": [4, 0, 1]}], finish=None, obstacles=wall))
    assert abs(path[np.abs(path[:, 0] - 2).argmin(), 1]) > 1.65 + RADIUS


def test_laps_of_one_gate_go_round_it_and_never_back_through_it():
    race = planned(gates=[OPENING | {"heading_deg": 0}], laps=2, finish=None, obstacles=[])
    path = path_of(race) - OPENING["position"]
    crossings = np.diff(np.sign(path[:, 0]))[np.abs(path[1:, 1:]).max(axis=1) < 0.6]
    assert crossings[crossings != 0].tolist() == [2, 2]


def test_a_dive_with_no_margin_beats_free_fall():
    gates = [{"position": [0, 0, 10], "radius": 0.3}]
    race = planned(margin=0, start=[0, 0, 20], finish=[1, 0, 0.5], gates=gates, obstacles=[])
    assert race.lap_times[0] < math.sqrt(2 * 10 / 9.81) and path_of(race)[:, 2].min() > RADIUS


def test_a_gate_kilometres_away_is_refused_for_its_distance_and_not_for_the_rotors():
    with pytest.raises(InputError, match="too long to plan"):
        planned(gates=[BALL | {"position": [9000, 0, 2]}], finish=None)


def test_a_return_or_a_lead_in_through_a_pillar_is_refused(fastest):
    track = Track.model_validate(SHORT | {"obstacles": [{"position": [1.5, 2], "radius": 0.2}]})
    lap = replace(fastest.trajectory, track=track)
    with pytest.raises(InputError, match="way back to its start hits obstacle 1"):
        repeated(lap, 2, CONFIG, 0)
    planner = Planner(CONFIG)
    plan = planner.plan(lap, repair=False)

    def led_in_from(*position):
        route = Route(CONFIG, planner, 0, at_rest(np.array(position), 0), 0)
        return route.follow(plan, math.nan, may_jump=False).legs[0].reason

    assert led_in_from(0, 4, 1) == "leading in"
    with pytest.raises(Refusal, match="lead-in would hit obstacle 1"):
        led_in_from(3, 4, 1)


def test_a_random_track_needs_no_guess():
    track, config = random_case(11)
    assert plan_race(track, config).drift < 1e-3


def test_a_margin_along_an_earlier_plan_holds_where_it_is_given(fastest):
    track, half = fastest.trajectory.track, fastest.duration / 2
    race = plan_race(track, CONFIG, lambda t: np.where(t < half, 0.3, 0.05), fastest.trajectory, 0)
    peaks = race.rows[:, 13:].max(axis=1) / 8.5
    assert peaks[race.times < half - 0.05].max() < 0.701 < 0.9 < peaks.max() < 0.951


RING = [{"position": [6 + math.cos(a), 3 + math.sin(a)], "radius": 0.45} for a in range(7)]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"gates": [BALL, OPENING | {"width": 0.4}]}, "gate 2 is too small.*0.44 m across"),
        ({"gates": [BALL | {"position": [1, 1, -1]}]}, "gate 1 is too near the floor"),
        ({"obstacles": [{"position": [6, 3], "radius": 1}]}, "gate 2 is blocked by obstacle 1"),
        ({"gates": [BALL | {"position": [30, 0, 1]}]}, "gate 1 is outside the geofence"),
        ({"start": [2, 0.2, 1]}, "the start is blocked by obstacle 1"),
        ({"laps": 1000}, "too long to plan"),
        ({"gates": [BALL], "obstacles": RING, "finish": None}, "gate 1, because of obstacle"),
    ],
)
def test_an_impossible_track_is_refused_with_the_gate_and_the_reason(changes, words):
    config = load_config(overrides={"safety": {"fence_min": [-20] * 3, "fence_max": [20] * 3}})
    with pytest.raises(InputError, match=words):
        planned(config, **changes)


@pytest.mark.parametrize(
    ("gate", "words"),
    [
        ("{position: [1, 0, 1], raduis: 1}", "line 3: gate 1 raduis: .*did you mean radius"),
        ("{position: [1, 0, 1], width: 1, height: 1}", "line 3: gate 1: give either heading_deg"),
        ("{position: [1, .nan, 1], radius: 1}", r"gate 1 position: expected \[x, y, z\]"),
        ("{position: [1, 0], radius: 1}", r"line 3: gate 1 position: expected \[x, y, z\]"),
        ("[1, 0, 1]", "line 3: gate 1: expected a list, with entries like {position"),
        ('{"\\e[31m": 1}', r"gate 1 '\\x1b\[31m': unknown key"),
        ("{position: [1, 0, 1], radius: true}", "gate 1 radius: .*valid number"),
    ],
)
def test_a_mistake_in_a_track_file_is_named_with_its_line(tmp_path, gate, words):
    (tmp_path / "track.yaml").write_text(f"start: [0, 0, 1]\ngates:\n  - {gate}\n")
    with pytest.raises(InputError, match=words):
        load_track(tmp_path / "track.yaml")


@pytest.mark.parametrize("margin", ["-0.1", "0.9", "nan"])
def test_a_margin_that_cannot_be_flown_is_refused_and_nothing_is_written(cli, tmp_path, margin):
    result = cli("plan", "warehouse", f"--margin={margin}")
    assert result.returncode == 2 and "margin must be from 0 to" in result.stderr
    assert not list(tmp_path.iterdir())


def test_the_flight_gets_the_files_own_attitudes_rates_and_thrusts(folder):
    loaded = load_trajectory(folder / "trajectory.csv", CONFIG.updated({"trajectory.laps": 2}))
    plan = Planner(CONFIG).plan(Trajectory.from_bytes(loaded.shifted([1, 0, 0]).to_bytes()))
    given = columns(folder, "t", "w_x", "w_y", "w_z", "u_1", "u_2", "u_3", "u_4")
    times = np.linspace(0, plan.duration, len(plan.table))
    for start in (0, plan.duration - given[-1, 0]):
        rows = (times >= start) & (times <= start + given[-1, 0])
        wanted = [np.interp(times[rows] - start, given[:, 0], one) for one in given.T[1:]]
        flown = np.c_[plan.table[rows, ROW.body_rate], plan.table[rows, ROW.thrusts]]
        np.testing.assert_allclose(flown.T, wanted, atol=1e-6)
    assert plan.derated[0, 0] == pytest.approx(0.8, abs=0.02)  # it gives way only past its margin
    assert plan.table is plan.wanted and plan.trajectory.track.gates[0].position == (5, 0, 1.5)
    assert command("check", folder / "trajectory.csv", "--out", folder / "check")[0] == 0


@pytest.mark.parametrize(
    "keys",
    [
        {"vehicle.mass": 0.8},
        {"vehicle.thrust_max": 6},
        {"vehicle.motor_time_constant": 0.1},
        {"trajectory.time_scale": 1.5},
    ],
)
def test_a_plan_for_another_vehicle_or_pace_keeps_only_its_path_and_track(folder, keys):
    trajectory = load_trajectory(folder / "trajectory.csv", CONFIG.updated(keys))
    assert trajectory.states is None and trajectory.track
    assert any("recomputed" in notice for notice in trajectory.notices)


def test_both_controllers_clear_the_gates_in_the_lab_and_the_reports_say_by_how_much(folder, cli):
    for name in ("nmpc", "dfbc"):
        words = "--world", "lab", "--controller", name, "--out", folder / name
        status, summary = command("sim", folder / "trajectory.csv", *words)
        assert status == 0 and summary["position_rmse"] < 0.1
        assert min(summary["gate_clearances"] + summary["obstacle_clearances"]) > 0
    flown = np.genfromtxt(folder / "dfbc" / "flight.csv", delimiter=",", names=True, dtype=None)
    flown = flown[flown["mode"] == "track"]
    distances = np.linalg.norm(
        np.c_[flown["p_x"], flown["p_y"], flown["p_z"]] - BALL["position"], axis=1
    )
    assert summary["gate_clearances"][1] == pytest.approx(0.3 - distances.min(), abs=0.002)
    lap = flown["t"][distances.argmin()] - flown["t"][0]
    assert summary["lap_times"] == [pytest.approx(lap, abs=0.005)]
    assert (
        cli("analyze", folder / "nmpc", folder / "dfbc", "--out", folder / "both").returncode == 0
    )
    for page in (folder / "dfbc" / "report.html", *(folder / "both").glob("*.html")):
        text = page.read_text()
        assert f"<td>{summary['gate_clearances'][0]:.3f}</td>" in text
        assert json.dumps({"name": "track"})[1:-1] in text
    only = "--only=from-above.svg", "--only=clearances.csv"
    plot, table = sorted(command("export", folder / "dfbc", *only)[1]["files"])
    assert ">track<" in Path(plot).read_text()
    assert f"{summary['gate_clearances'][0]:.3f}" in Path(table).read_text()
