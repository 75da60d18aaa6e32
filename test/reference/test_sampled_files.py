"""Dense samples give the true motion back, up to snap."""

import numpy as np
import pytest
from trajectory_files import as_csv, helix, saved

from agile_control.reference import from_points, load_trajectory
from agile_control.reference.trajectory import FLAT

TIMES = np.linspace(0, 6, 601)
INSIDE = np.linspace(1, 5, 300)


def errors(trajectory, times=INSIDE):
    """The worst error of each derivative, as a share of its size."""
    flat = trajectory.sample(times)
    return [
        np.abs(flat[:, 3 * n : 3 * n + 3] - helix(times, n)).max() / (3 * 2**n) for n in range(5)
    ]


def test_positions_of_four_digits_give_clean_derivatives(tmp_path):
    content = as_csv("t,x,y,z", TIMES, helix(TIMES), digits=4)
    trajectory = load_trajectory(saved(tmp_path, content))
    assert np.less(errors(trajectory), [1e-4, 1e-4, 1e-3, 0.01, 0.1]).all()
    assert not trajectory.notices


def test_a_start_and_end_at_speed_are_kept():
    assert np.less(errors(from_points(TIMES, helix(TIMES)), [0, 6])[:3], [1e-3, 1e-3, 0.02]).all()


def test_columns_may_come_in_any_order_among_others(tmp_path):
    positions = helix(TIMES)
    content = as_csv("z,gate,v_x,v_y,v_z,t,y,x", *[positions[:, 2], 0 * TIMES, helix(TIMES, 1)],
                     1.7e9 + TIMES, positions[:, 1::-1])  # fmt: skip
    trajectory = load_trajectory(saved(tmp_path, content))
    assert np.less(errors(trajectory)[:3], 1e-3).all()
    assert [notice.split(": ", 1)[1] for notice in trajectory.notices] == ["columns not used: gate"]


def test_uneven_steps_give_the_same_motion():
    steps = np.random.default_rng(0).uniform(0.004, 0.04, 300)
    times = np.concatenate([[0], np.cumsum(steps)])
    assert np.less(errors(from_points(times, helix(times))), 0.01).all()


def test_a_change_of_rate_is_no_gap():
    times = np.concatenate([np.arange(0, 2, 0.002), np.arange(2, 6.1, 0.125)])
    assert np.less(errors(from_points(times, helix(times)))[:3], 1e-3).all()


def test_times_rounded_to_milliseconds_are_made_even_again():
    times = np.arange(1801) / 300
    assert errors(from_points(times.round(3), helix(times)))[3] < 0.01


def test_noisy_positions_are_smoothed_with_a_notice():
    noise = np.random.default_rng(1).normal(0, 0.003, (len(TIMES), 3))
    trajectory = from_points(TIMES, helix(TIMES) + noise)
    assert errors(trajectory)[2] < 0.05
    assert "smoothing moved them" in trajectory.notices[0]


@pytest.mark.parametrize(
    ("velocities", "accelerations", "notice"),
    [
        (0 * helix(TIMES), None, "v_x, v_y, v_z are all zero"),
        (1.1 * helix(TIMES, 1), None, "v_x, v_y, v_z contradict"),
        (helix(TIMES, 1), 0 * helix(TIMES), "a_lin_x, a_lin_y, a_lin_z are all zero"),
        (helix(TIMES, 1), helix(TIMES, 2) + np.array([0, 0, 9.81]), "a_lin_z contradict"),
    ],
)
def test_derivatives_that_contradict_the_positions_are_ignored(velocities, accelerations, notice):
    trajectory = from_points(TIMES, helix(TIMES), velocities, accelerations)
    assert len(trajectory.notices) == 1
    assert notice in trajectory.notices[0]
    assert np.less(errors(trajectory)[:3], 1e-3).all()


def test_zero_accelerations_on_a_straight_line_are_believed():
    velocities = np.tile([1.0, 0, 0], (len(TIMES), 1))
    assert not from_points(TIMES, velocities * TIMES[:, None], velocities, 0 * velocities).notices


def test_heading_survives_tilt_and_quaternion_sign_changes():
    half, tilt = (0.3 + 1.5 * TIMES) / 2, 0.5
    attitudes = np.stack(
        [
            np.cos(half) * np.cos(tilt),
            np.cos(half) * np.sin(tilt),
            np.sin(half) * np.sin(tilt),
            np.sin(half) * np.cos(tilt),
        ],
        axis=1,
    )
    attitudes[100:350] *= -1
    trajectory = from_points(TIMES, helix(TIMES), attitudes=attitudes)
    assert trajectory.sample(INSIDE)[:, FLAT.heading] == pytest.approx(0.3 + 1.5 * INSIDE, abs=1e-3)


def test_a_heading_that_snaps_in_the_last_rows_is_held():
    headings = np.where(TIMES < 5.975, 0.5, -1.0)
    trajectory = from_points(TIMES, helix(TIMES), headings=headings)
    assert trajectory.sample(TIMES)[:, FLAT.heading] == pytest.approx(0.5)
    assert "point 599: the heading jumps" in trajectory.notices[0]


def test_a_repeated_row_is_dropped():
    times = np.insert(TIMES, 300, TIMES[300])
    trajectory = from_points(times, helix(times))
    assert errors(trajectory)[2] < 1e-3
    assert "1 repeated" in trajectory.notices[0]


def test_a_long_pause_between_two_rows_is_held():
    times = np.append(-30, TIMES)
    distances = np.append(0, (1 - np.cos(TIMES)) ** 2)
    trajectory = from_points(times, np.outer(distances, [1, 0, 0]))
    assert np.abs(trajectory.sample(np.linspace(0, 30, 100))[:, FLAT.position]).max() < 1e-3


@pytest.mark.parametrize("name", ["togt_traj.csv", "togt_refined_traj.csv"])
def test_a_real_race_lap_is_matched_to_a_millimetre(shared, name):
    path = shared / "data" / "trajectories" / name
    rows = np.genfromtxt(path, delimiter=",", names=True)
    flat = load_trajectory(path).sample(rows["t"])
    for stem, columns, allowed in (("p", FLAT.position, 0.001), ("v", FLAT.velocity, 0.1)):
        given = np.stack([rows[f"{stem}_{axis}"] for axis in "xyz"], axis=1)
        assert np.linalg.norm(flat[:, columns] - given, axis=1).max() <= allowed
    # The laps were planned for 32.4 m/s^2 of thrust.
    assert np.linalg.norm(flat[:, FLAT.acceleration] + [0, 0, 9.81], axis=1).max() < 35
