"""Ellipses, tracks, the options that place them, and their stored form."""

import numpy as np
import pytest
from trajectory_files import as_csv, helix, helix_csv, saved

from agile_control.config import load_config
from agile_control.errors import InputError
from agile_control.reference import Trajectory, load_trajectory
from agile_control.reference.builtin.tracks import TRACKS
from agile_control.reference.limits import demand_of, fastest_scale
from agile_control.reference.trajectory import FLAT

CONFIG = load_config()


def loaded(spec, duration=None, **options):
    return load_trajectory(spec, CONFIG.updated({"trajectory": options}), duration=duration)


def assert_derivatives_agree(trajectory, allowed=0.02):
    """Each column adds up to the one below it, so nothing jumps."""
    times = trajectory.times(0.001)
    flat = trajectory.sample(times)
    values, rates = flat[:, [*range(9), 15]], flat[:, [*range(3, 12), 16]]
    summed = (rates[1:] + rates[:-1]) / 2 * times[1]
    assert np.abs(np.diff(values, axis=0) - summed).max() < allowed * times[1]


def test_a_horizontal_ellipse_follows_the_paper_and_faces_its_centre():
    trajectory = load_trajectory("ellipse:plane=horizontal,v=15,a=30,n=5")
    times = np.linspace(0, 20, 999)
    flat = trajectory.sample(times)
    x, y = 7.5 * np.sin(2 * times), 1.5 * np.cos(2 * times)
    assert flat[:, FLAT.position] == pytest.approx(np.stack([x, y, 5 + 0 * x], axis=1), abs=1e-9)
    assert flat[:, 12] == pytest.approx(16 * x, abs=1e-4)
    assert flat[:, FLAT.heading] == pytest.approx(np.unwrap(np.arctan2(-y, -x)), abs=1e-6)
    assert_derivatives_agree(trajectory)


def test_a_vertical_ellipse_is_raised_only_where_there_is_a_floor():
    spec = "ellipse:plane=vertical,v=20,a=20,n=1"
    assert load_trajectory(spec).bounds()[0][2] == pytest.approx(1.5)
    assert load_trajectory(spec, ground=False).bounds()[0][2] == pytest.approx(-15, abs=1e-3)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("ellipse:v=10", "a needs a number"),
        ("ellipse:v=nan,a=1", "v must be from"),
        ("ellipse:v=1,a=1,plain=vertical", "did you mean plane"),
        ("ellipse:v=1,a=1,plane=up", "horizontal or vertical"),
        ("ellipse:v=0.01,a=500", "pieces are over the limit"),
        ("elipse:v=1,a=1", "did you mean ellipse:"),
        ("track:lemniscat-b", "did you mean lemniscate-b"),
    ],
)
def test_a_bad_name_is_refused_with_the_remedy(spec, message):
    with pytest.raises(InputError, match=message):
        load_trajectory(spec)


@pytest.mark.parametrize("name", TRACKS)
def test_a_track_has_the_published_peaks_and_feasibility(name):
    trajectory, published = load_trajectory(f"track:{name}"), TRACKS[name]
    demand = demand_of(trajectory, trajectory.times(0.002), CONFIG)
    assert demand.speed.max() == pytest.approx(published.speed, abs=0.01)
    assert demand.acceleration.max() == pytest.approx(published.acceleration, abs=0.01)
    assert (demand.usage.max() <= 1) == published.feasible
    assert_derivatives_agree(trajectory)


@pytest.mark.parametrize("vehicle", ["paper", "crazyflie", "heavy"])
def test_the_identification_track_fits_its_room_and_the_vehicle(vehicle):
    config = load_config(vehicle)
    trajectory = load_trajectory("track:identify", config)
    low, high = trajectory.bounds()
    assert (low > [-3, -3, 0.3]).all()
    assert (high < [3, 3, 3]).all()
    assert demand_of(trajectory, trajectory.times(0.01), config).usage.max() < 1


def test_the_fastest_scale_is_the_edge_of_what_can_be_flown():
    trajectory = load_trajectory("track:lemniscate-c")
    scale = fastest_scale(trajectory, CONFIG)
    usage = [
        demand_of(slowed, slowed.times(0.002), CONFIG).usage.max()
        for slowed in (trajectory.slowed(scale), trajectory.slowed(0.99 * scale))
    ]
    assert usage[0] < 1.001 < usage[1]


def test_offset_and_time_scale_move_and_slow_it(tmp_path):
    flat = loaded(saved(tmp_path, helix_csv()), offset=[1, 2, 3], time_scale=2).sample([2.0])
    assert flat[:, FLAT.position] == pytest.approx(helix([1.0]) + np.array([1, 2, 3]), abs=1e-3)
    assert flat[:, FLAT.acceleration] == pytest.approx(helix([1.0], 2) / 4, abs=1e-2)


def test_a_relative_trajectory_starts_at_the_hover_point():
    trajectory = loaded("track:loop-a", relative=True)
    assert trajectory.relative
    assert trajectory.shifted([1, 2, 3]).sample(0)[0, FLAT.position] == pytest.approx([1, 2, 3])


@pytest.mark.parametrize("spec", ["ellipse:v=5,a=5", "track:loop-a", "track:identify"])
def test_the_duration_is_of_the_flight_whatever_the_time_scale(spec):
    assert loaded(spec, duration=33, time_scale=1.5).duration == pytest.approx(33)


def test_the_heading_can_be_fixed_or_follow_the_path():
    times = np.linspace(0, 10)
    fixed = loaded("track:lemniscate-a", heading="fixed", heading_deg=90).sample(times)
    assert fixed[:, FLAT.heading] == pytest.approx(np.pi / 2)
    flat = loaded("track:lemniscate-a", heading="path").sample(times)
    travel = np.unwrap(np.arctan2(flat[:, 4], flat[:, 3]))
    assert flat[:, FLAT.heading] == pytest.approx(travel, abs=0.05)


@pytest.mark.parametrize("omitted_rows", [0, 1])
def test_a_closed_lap_runs_on_into_the_next(tmp_path, omitted_rows):
    times = np.linspace(0, np.pi, 301)[: 301 - omitted_rows]
    circle = helix(times) * [1, 1, 0] + [0, 0, 2]
    trajectory = loaded(saved(tmp_path, as_csv("t,x,y,z,yaw", times, circle, 2 * times)), laps=3)
    times = np.linspace(0.2, 9, 500)
    flat = trajectory.sample(times)
    assert flat[:, :2] == pytest.approx(helix(times)[:, :2], abs=0.003)
    assert flat[:, FLAT.heading] == pytest.approx(2 * times, abs=0.003)


def test_an_open_lap_is_joined_to_its_start(tmp_path):
    trajectory = loaded(saved(tmp_path, helix_csv()), laps=2)
    second = trajectory.sample([trajectory.duration - 1])
    assert second[:, FLAT.velocity] == pytest.approx(helix([1.0], 1), abs=0.01)
    assert "a return of" in trajectory.notices[0]
    assert_derivatives_agree(trajectory, allowed=1)


def test_an_offset_cannot_take_it_past_the_limit_on_positions():
    with pytest.raises(InputError, match="loop-a: it goes over the limit of 100000 m"):
        loaded("track:loop-a", offset=[1e300, 0, 0])


def test_a_file_below_the_floor_is_refused_with_an_offset_that_lifts_it(tmp_path):
    path = saved(tmp_path, "t,x,y,z\n0,0,0,1\n2,1,0,-0.4\n")
    with pytest.raises(InputError, match=r"0.40 m below the floor .* --offset=0,0,0.9\b"):
        load_trajectory(path)
    assert loaded(path, offset=[0, 0, 1]).bounds()[0][2] > 0


def test_a_trajectory_survives_storage_exactly():
    trajectory = loaded("ellipse:v=5,a=10,n=2", relative=True).noting("é")
    restored, times = Trajectory.from_bytes(trajectory.to_bytes()), np.linspace(0, 20)
    assert np.array_equal(restored.sample(times), trajectory.sample(times))
    assert (restored.notices, restored.relative, restored.heading_is_nose) == (("é",), True, True)
    with pytest.raises(InputError, match="cannot be read"):
        Trajectory.from_bytes(trajectory.to_bytes()[:-8])
