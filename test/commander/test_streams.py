"""A planner's stream of goals, set-points, trajectories or thrusts, and the operator over it."""

import math
from contextlib import suppress

import numpy as np
import pytest

from agile_control.config import load_config
from agile_control.core.messages.request import Request
from agile_control.errors import InputError
from agile_control.reference import from_points, load_trajectory
from agile_control.sim.lockstep import Lockstep

FENCE = {"safety.fence_min": [-4, -4, 0], "safety.fence_max": [4, 4, 3]}


class Room:
    """A vehicle that has taken off, and hovers at (0, 0, 1)."""

    def __init__(self, files=(), **settings):
        self.config = load_config(files, {"controller": "dfbc", **settings})
        self.lockstep = Lockstep(self.config, true_state=True)
        self.pilot, self.truth = self.lockstep.pilot, self.lockstep.world.truth
        self.path = []
        self.run(0.7)
        self.pilot.arm()
        self.pilot.takeoff()
        self.run(2.5)
        self.path.clear()

    def run(self, seconds, send=None, rate=50):
        """`send(t)` is called at `rate`. The path's rows are t, position and speed."""
        ticks = self.config.sample_rate
        for tick in range(round(seconds * ticks)):
            if send and math.floor(tick * rate / ticks) > math.floor((tick - 1) * rate / ticks):
                send(tick / ticks)
            self.path.append([tick / ticks, *self.truth.position, math.hypot(*self.truth.velocity)])
            self.lockstep.tick()
        return np.array(self.path[-round(seconds * ticks) :])

    def hovers(self):
        return self.pilot.mode == "hover" and math.hypot(*self.truth.velocity) < 0.02


def circle(t):
    """Position, velocity and acceleration on a 1 m circle at 1 m/s, from (0, 0, 1)."""
    out, ahead = (
        np.array([np.sin(t), -np.cos(t), 0 * t]).T,
        np.array([np.cos(t), np.sin(t), 0 * t]).T,
    )
    return out + [0, 1, 1], ahead, -out


def senders(room):
    def trajectory(t):
        times = np.linspace(0, 1.5, 16)
        ahead = from_points(times, *circle(t + times), config=room.config)
        room.pilot.follow(ahead, start_time=room.lockstep.world.stamp)

    return {
        "goals": lambda t: room.pilot.go_to(circle(t)[0]),
        "positions": lambda t: room.pilot.set_point(circle(t)[0]),
        "set-points": lambda t: room.pilot.set_point(*circle(t)),
        "trajectories": trajectory,
    }


def ignoring_refusals(send):
    def quiet(t):
        with suppress(InputError):
            send(t)

    return quiet


@pytest.mark.parametrize(
    ("kind", "rate", "bound"),
    [
        ("goals", 1, 1.6),
        ("goals", 10, 0.5),
        ("goals", 200, 0.4),
        ("positions", 3, 0.8),
        ("set-points", 1, 0.3),
        ("set-points", 200, 0.01),
        ("trajectories", 1, 0.01),
        ("trajectories", 30, 0.01),
    ],
)
def test_a_stream_is_followed_calmly_and_ends_in_a_hover(kind, rate, bound):
    room = Room(**FENCE)
    path = room.run(6, senders(room)[kind], rate)
    errors = np.linalg.norm(path[:, 1:4] - circle(path[:, 0])[0], axis=1)
    assert errors[path[:, 0] > 4].max() < bound and path[path[:, 0] > 2, 4].max() < 2.5
    room.run(4)
    assert room.hovers() and not room.pilot.status().failsafe
    assert len(room.pilot.events) < 14


@pytest.mark.parametrize("controller", ["dfbc", "nmpc"])
def test_set_points_at_50_hz_track_a_fast_lap(controller):
    room = Room(controller=controller)
    lap = load_trajectory("track:lemniscate-a", room.config, duration=7)
    path = room.run(7, lambda t: room.pilot.set_point(*lap.sample(t)[0, :9].reshape(3, 3)))
    errors = np.linalg.norm(path[:, 1:4] - lap.sample(path[:, 0])[:, :3], axis=1)
    assert errors[path[:, 0] > 4].max() < 0.05


@pytest.mark.parametrize("vehicle", ["paper", "heavy", "crazyflie"])
def test_a_jump_beyond_the_fence_is_approached_within_the_limits_and_the_fence(vehicle):
    room = Room([vehicle], **FENCE)
    path = room.run(6, lambda t: room.pilot.set_point([50, -3, 9], [0, 0, 0], heading=3.0))
    assert path[:, 4].max() < 1.15 * room.config.trajectory.transition_speed
    assert path[:, 1].max() < 3.65 and path[:, 3].max() < 2.65
    assert room.truth.position == pytest.approx([3.6, -3, 2.6], abs=0.05)
    assert abs(room.truth.attitude[3]) == pytest.approx(math.sin(1.5), abs=0.01)
    assert not room.pilot.status().failsafe


def test_a_stream_that_runs_through_the_fence_or_the_floor_stops_short_of_it():
    room = Room(**FENCE)
    path = room.run(4, lambda t: room.pilot.set_point([5 * t, 0, 1 - t], [5, 0, -1], [0, 0, 0]))
    assert 3.4 < path[:, 1].max() < 3.8 and not room.truth.crashed


def test_a_fast_stream_that_stops_is_braked_at_once():
    room = Room()
    room.run(3, lambda t: room.pilot.set_point([4 * t, 0, 1], [4, 0, 0], [0, 0, 0]))
    room.run(2)
    assert room.hovers() and 12 < room.truth.position[0] < 15


def test_a_set_point_that_comes_alone_is_reached():
    room = Room()
    room.pilot.set_point([9, 0, 2], velocity=[5, 0, 0])
    room.run(7)
    assert room.hovers() and room.truth.position == pytest.approx([9, 0, 2], abs=0.01)


@pytest.mark.parametrize("kind", ["goals", "set-points", "trajectories"])
def test_land_completes_under_a_stream(kind):
    room = Room()
    send = senders(room)[kind]
    room.run(1.5, send, 10)
    room.pilot.land()
    room.run(6, ignoring_refusals(send), 10)
    assert (room.pilot.mode, room.pilot.status().reason) == ("disarmed", "landed")
    assert sum("refused" in event.reason for event in room.pilot.events) == 1


@pytest.mark.parametrize("kind", ["goals", "set-points"])
@pytest.mark.parametrize("release", ["pause", "resume"])
def test_hover_holds_until_the_stream_pauses_or_is_resumed(kind, release):
    room = Room()
    send = senders(room)[kind]
    room.run(1, send)
    room.pilot.hover()
    room.run(3, ignoring_refusals(send))
    assert room.hovers()
    with pytest.raises(InputError, match="the operator's hover holds"):
        send(0)
    room.run(1.1) if release == "pause" else room.pilot.resume()
    room.run(0.5, send)
    assert room.pilot.mode == "stream"


def test_the_operators_own_goal_does_not_release_a_held_stream():
    room = Room()
    send = ignoring_refusals(lambda t: room.pilot.set_point([3, 0, 1]))
    room.run(0.5, send)
    room.pilot.hover()
    room.pilot.go_to([-1, 0, 1])
    room.run(3, send)
    assert room.hovers() and room.truth.position == pytest.approx([-1, 0, 1], abs=0.01)


def test_a_flat_planner_is_kept_off_the_floor_and_told_so():
    room = Room()
    path = room.run(3, lambda t: room.pilot.set_point([t, 0, 0], [1, 0, 0]))
    assert path[:, 3].min() > 0.2
    assert sum("clear of the floor" in event.reason for event in room.pilot.events) == 1


@pytest.mark.parametrize("rate", [1, 7])
def test_set_points_of_pure_noise_keep_a_heavy_vehicle_in_the_room(rate):
    room, random = Room(["heavy"], **FENCE), np.random.default_rng(3)
    noise = ignoring_refusals(
        lambda t: room.pilot.set_point(*random.normal(0, [[4], [5], [10]], (3, 3)))
    )
    path = np.vstack([room.run(4, noise, rate), room.run(2)])
    assert np.abs(path[:, 1:3]).max() < 4 and 0.1 < path[:, 3].min() < path[:, 3].max() < 3


def test_single_goals_between_hovers_are_flown_at_once():
    room = Room()
    for x in (1, 2, 3, 1):
        room.pilot.go_to([x, 0, 1])
        room.run(0.3)
        assert room.pilot.mode == "go-to"
        room.pilot.hover()


def test_a_set_point_that_is_not_finite_is_refused():
    pilot = Room().pilot
    for bad in ([[math.nan, 0, 1]], [[0, 0, 1], [math.inf, 0, 0]], [[0, 0, 1], [0, math.nan, 0]]):
        with pytest.raises(InputError, match="must be finite"):
            pilot.set_point(*bad)
    assert pilot.mode == "hover"


def policy(room, goal):
    """A small controller of another's, by collective thrust and body rates."""

    def send(_):
        state, mass = room.pilot.state, room.config.vehicle.mass
        push = 4 * (goal - state.position) - 4 * state.velocity + [0, 0, 9.81]
        _, x, y, z = state.attitude
        rates = 8 * np.array([-push[1] / push[2] - 2 * x, push[0] / push[2] - 2 * y, -z])
        room.lockstep.request(Request("thrust", collective=mass * push[2], body_rate=rates))

    return send


def test_another_node_flies_through_indi_and_its_silence_gives_the_vehicle_back():
    room = Room(**{"plant.centre_of_gravity": [0.01, 0, 0]})
    room.run(5, policy(room, np.array([1, 0.5, 1.5])), 100)
    assert room.pilot.mode == "external"
    assert room.truth.position == pytest.approx([1, 0.5, 1.5], abs=0.03)
    room.run(2)
    assert room.hovers() and "fallen silent" in room.pilot.status().failsafe_reason


@pytest.mark.parametrize(
    ("thrusts", "said"),
    [([3.0] * 4, "geofence"), ([1.2] * 4, "floor"), ([math.nan] * 4, "")],
)
def test_a_guard_takes_the_vehicle_from_another_node_and_keeps_it(thrusts, said):
    room = Room(**FENCE)
    path = room.run(
        4, lambda t: room.lockstep.request(Request("thrust", thrusts=np.array(thrusts)))
    )
    assert room.hovers() and said in room.pilot.status().failsafe_reason
    assert path[:, 3].min() > 0.05 and path[:, 3].max() < 3
