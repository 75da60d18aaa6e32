"""Waypoints and Crazyswarm's polynomials."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import make_interp_spline
from trajectory_files import as_csv, helix, saved

from agile_control.config import load_config
from agile_control.errors import InputError
from agile_control.reference import from_points, load_trajectory
from agile_control.reference.flatness import flat_states
from agile_control.reference.trajectory import FLAT

POINTS = np.array([[0, 0, 1], [3, 0, 1], [3, 3, 2], [2.5, 3.5, 2], [0, 6, 1.5]], float)
TIMES = np.array([0, 2, 3.5, 4, 7])
YAML = """\
waypoints:
  - {position: [0, 0, 1], time: 0, heading_deg: 170}
  - {x: 3, y: 0, z: 1e0, t: 2}
  - position: [3, 3, 2]
    Time: 4
    heading_deg: -170
"""


def test_timed_waypoints_give_the_minimum_snap_spline():
    rest = [(order, np.zeros(3)) for order in (1, 2, 3)]
    spline = make_interp_spline(TIMES, POINTS, k=7, bc_type=(rest, rest))
    times = np.linspace(0, 7, 100)
    assert from_points(TIMES, POINTS).sample(times)[:, FLAT.position] == pytest.approx(
        spline(times)
    )


def test_sparse_points_keep_their_velocities():
    times = np.arange(0, 4.1, 0.5)
    trajectory = from_points(times, helix(times), helix(times, 1))
    assert trajectory.sample(times)[:, FLAT.velocity] == pytest.approx(helix(times, 1))
    assert trajectory.sample(times[:-1] + 0.25)[:, FLAT.position] == pytest.approx(
        helix(times[:-1] + 0.25), abs=0.01
    )


@pytest.mark.parametrize("rounding", [0, 1e-7, 1e-4])
def test_a_repeated_waypoint_is_a_pause(rounding):
    points = POINTS[[0, 1, 1, 2]] + rounding * np.arange(4)[:, None]
    paused = from_points([0, 2, 5, 7], points).sample(np.linspace(2, 5))[:, FLAT.position]
    assert np.abs(paused - POINTS[1]).max() < 1e-9 + 2 * rounding
    untimed = from_points(None, points[1:])
    assert untimed.bounds()[1] == pytest.approx(POINTS[2], abs=1e-3)


@pytest.mark.parametrize("vehicle", ["paper", "crazyflie", "heavy"])
@pytest.mark.parametrize("share", [0.2, 0.8])
def test_untimed_waypoints_use_the_stated_share_of_the_limits(vehicle, share):
    config = load_config(vehicle, {"trajectory.waypoint_share": share})
    trajectory = from_points(None, POINTS, headings=[0, 0, 1, 1, 3], config=config)
    states = flat_states(trajectory, trajectory.times(0.002), config.vehicle)
    hover, most = config.vehicle.hover_thrust, config.vehicle.thrust_max
    used = max(
        (states.thrusts.max() - hover) / (most - hover),
        1 - states.thrusts.min() / hover,
        (np.abs(states.body_rate) / config.control.body_rate_max).max(),
    )
    assert used == pytest.approx(share, rel=0.02)
    assert trajectory.sample(trajectory.path.breaks)[:, FLAT.position] == pytest.approx(POINTS)


def test_yaml_headings_turn_the_short_way_and_fill_gaps(tmp_path):
    flat = load_trajectory(saved(tmp_path, YAML, "named.csv")).sample([0, 2, 4])
    assert flat[:, FLAT.position] == pytest.approx(POINTS[:3])
    assert np.degrees(flat[:, FLAT.heading]) == pytest.approx([170, 180, 190])


@pytest.mark.parametrize(
    "content",
    [
        "- [0, 0, 1]\n- [3, 0, 1]\n",
        "0;0;1,0\n3;0;1,0\n",
        "```yaml\nname: Hop\nwaypoints: [{id: 1, position: {x: 0, y: 0, z: 1}}, [3, 0, 1]]\n```\n",
        '{"waypoints": [[0, 0, 1], [3, 0, 1]]}',
        "# x, y, z\nWaypoints:\r\n\t- [0, 0, 1]\r\n\t- [3, 0, 1]\r\n".encode("utf-16"),
        "waypoints:\n- x: 0\n  y: 0\n  z: 1\n- x: 3,0\n  y: 0\n  z: 1\n",
    ],
)
def test_yaml_waypoints_equal_the_same_in_csv(tmp_path, content):
    expected = load_trajectory(saved(tmp_path, "x,y,z\n0,0,1\n3,0,1\n")).sample([0.5, 1])
    assert np.array_equal(load_trajectory(saved(tmp_path, content)).sample([0.5, 1]), expected)


def test_times_and_headings_may_be_lists_beside_the_waypoints(tmp_path):
    lists = "waypoints: [[0, 0, 1], [3, 0, 1]]\ntimes: [0, 2.5]\nheadings_deg: [0, 90]\n"
    trajectory = load_trajectory(saved(tmp_path, lists))
    assert trajectory.duration == 2.5
    assert trajectory.sample([2.5])[0, [0, FLAT.heading]] == pytest.approx([3, np.pi / 2])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (", t: 2", "", "line 3: no time"),
        ("t: 2", "t: 5", "line 4: time runs backwards"),
        ("y: 0", "y: .nan", "line 3: y holds nan"),
        ("y: 0, ", "", "line 3: no y"),
        ("[3, 3, 2]", "[3, 3]", "line 4: a waypoint is"),
        ("heading_deg: -170", "heading: -170", "line 6: .*heading_deg"),
        ("heading_deg: -170", "haeding: 1", "line 6: .*did you mean heading"),
        ("Time: 4", "Time:", "line 5: time has no value"),
        ("waypoints:", "times: [0, 1]\nwaypoints:", "line 1: times must list one number for each"),
        ("waypoints:", "units: mm\nwaypoints:", "line 1: unknown key 'units'"),
        ("waypoints:", "waypionts:", "line 1: .*did you mean waypoints"),
    ],
)
def test_bad_yaml_waypoints_name_the_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        load_trajectory(saved(tmp_path, YAML.replace(old, new)))


@pytest.mark.parametrize(
    ("times", "positions", "message"),
    [
        ([0, 1], [[0, 0, 1]], "times has the shape"),
        ([0, 1], [[0, 0, 1], [0, np.nan, 1]], "point 2: positions must be finite"),
        ([], [], "from 1 to"),
        (None, [[0, 0, 1], [0, 0, 1]], "all waypoints are the same"),
    ],
)
def test_bad_arrays_are_refused(times, positions, message):
    with pytest.raises(InputError, match=message):
        from_points(times, positions)


def polynomials(height, second_start=1.0):
    rows = np.zeros((2, 33))
    rows[:, 0], rows[:, 17] = 1, height
    rows[0, 3], rows[1, 1:4] = 1, [second_start, 2, 1]  # x = t^2
    rows[:, 26], rows[1, 25] = 0.5, 0.5  # yaw = t / 2
    names = (f"{axis}^{power}" for axis in ("x", "y", "z", "yaw") for power in range(8))
    return as_csv(",".join(["duration", *names]), rows)


@pytest.mark.parametrize("skipped_lines", [0, 1])
def test_polynomials_are_read_in_local_time_with_or_without_a_header(tmp_path, skipped_lines):
    content = "".join(polynomials(1.5).splitlines(True)[skipped_lines:])
    trajectory = load_trajectory(saved(tmp_path, content))
    assert trajectory.sample([1.5])[0, [0, 2, 3, 6, FLAT.heading]] == pytest.approx(
        [2.25, 1.5, 3, 2, 0.75]
    )
    assert not trajectory.relative


@pytest.mark.parametrize("damage", ["", "nan"])
def test_a_damaged_first_piece_is_not_taken_for_a_title(tmp_path, damage):
    _, first, second = polynomials(1.5).splitlines(True)
    cells = first.split(",")
    cells[2] = damage
    with pytest.raises(InputError, match=r"line 2: x\^1 is"):
        load_trajectory(saved(tmp_path, "My figure\n" + ",".join(cells) + second))


@pytest.mark.parametrize(
    "remark", ["z,y,x,t was the old order", "t in seconds, x y z in metres", "x, y, z"]
)
@pytest.mark.parametrize("delimiter", ", ")
def test_a_remark_under_a_header_in_a_comment_is_not_the_header(tmp_path, remark, delimiter):
    header, *rows = (line.replace(",", delimiter) for line in ("t,x,y,z", "0,0,0,1", "4,1,2,3"))
    trajectory = load_trajectory(saved(tmp_path, "\n".join([f"# {header}", f"# {remark}", *rows])))
    assert trajectory.duration == 4
    assert trajectory.sample([4])[0, FLAT.position] == pytest.approx([1, 2, 3])


def test_polynomials_on_the_floor_are_flown_from_the_hover_point(tmp_path):
    assert load_trajectory(saved(tmp_path, polynomials(0))).relative


def test_polynomials_that_only_dip_to_the_floor_are_not_moved(tmp_path):
    dive = [2.0, 3, 1, *[0] * 14, 1.5, -3.12, 1.56, *[0] * 13]
    path = saved(tmp_path, ",".join(map(str, dive)) + "\n")
    trajectory = load_trajectory(path, ground=False)
    assert (trajectory.relative, trajectory.sample([0])[0, :3].tolist()) == (False, [3, 0, 1.5])
    with pytest.raises(InputError, match=r"dips 0\.06 m below the floor"):
        load_trajectory(path)


def test_a_missing_piece_is_refused(tmp_path):
    with pytest.raises(InputError, match="line 3: this piece starts 1 m from"):
        load_trajectory(saved(tmp_path, polynomials(1, second_start=2)))


def test_the_real_figure_eight_closes(shared):
    trajectory = load_trajectory(shared / "data" / "trajectories" / "crazyswarm_figure8.csv")
    assert trajectory.duration == pytest.approx(7.283185)
    assert trajectory.sample([99])[0, :6] == pytest.approx(0, abs=1e-3)


def test_the_examples_in_the_manual_load(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "trajectories.md").read_text("utf-8")
    examples = re.findall(r"```(?:csv|yaml)\n(.*?)```", page, re.DOTALL)
    ends = [
        load_trajectory(saved(tmp_path, text)).sample([99])[0, FLAT.position] for text in examples
    ]
    assert np.array(ends) == pytest.approx(np.array([[2.9994, 0.06, 2], [4, 3, 2], [4, 3, 2]]))


@pytest.mark.parametrize("timed", [False, True])
def test_laps_of_closed_waypoints_run_on_without_stopping(tmp_path, timed):
    corners = [(0, 0), (4, 0), (4, 4), (0, 4), (0, 0)]
    rows = [f"{x},{y},2" + f",{2 * at}" * timed for at, (x, y) in enumerate(corners)]
    path = saved(tmp_path, "\n".join(["x,y,z" + ",t" * timed, *rows, ""]))
    trajectory = load_trajectory(path, load_config(overrides={"trajectory.laps": 3}))
    flat = trajectory.sample(np.linspace(0.1, 0.9, 400) * trajectory.duration)
    assert np.linalg.norm(flat[:, 3:6], axis=1).min() > 1
    knots = trajectory.sample(trajectory.path.breaks)[:, :2]
    np.testing.assert_allclose(knots, corners[:1] + corners[1:] * 3, atol=1e-6)
    assert not timed or trajectory.duration == pytest.approx(24)
