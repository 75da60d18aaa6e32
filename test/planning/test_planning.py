"""Flatness, the timeline, and the repair of references that cannot be flown."""

from dataclasses import replace

import numpy as np
import pytest

from agile_control.config import load_config
from agile_control.control import derating
from agile_control.control.estimate import Estimate
from agile_control.control.plan import ROW, Preview, Segment, Timeline
from agile_control.control.reference import Reference
from agile_control.core.codegen import kernel
from agile_control.core.model.belief import as_filed
from agile_control.planning import model_flight, point_mass
from agile_control.planning.planner import Planner
from agile_control.reference import load_trajectory
from agile_control.reference.flatness import flat_states
from agile_control.reference.piecewise import Piecewise
from agile_control.sim.lockstep import state_on_reference
from agile_control.sim.plant import Plant

CONFIG = load_config()


def ellipse(text, duration=4.0):
    return load_trajectory(f"ellipse:{text}", CONFIG, duration=duration, ground=False)


@pytest.mark.parametrize("shape", ["plane=horizontal,v=15,a=30,n=2", "plane=vertical,v=10,a=25"])
def test_the_thrusts_from_flatness_fly_the_path_with_no_feedback(shape):
    trajectory, dt = ellipse(shape), 1e-4
    vehicle = CONFIG.vehicle.model_copy(update={"motor_time_constant": 1e-7})
    plant = Plant(vehicle, CONFIG.plant_battery(), dt, floor=False)
    plant.place(state_on_reference(trajectory, CONFIG))
    for thrusts in flat_states(trajectory, np.arange(dt / 2, 1.5, dt), vehicle).thrusts:
        plant.commands[:] = np.sqrt(thrusts / vehicle.thrust_coefficient)
        plant.advance()
    assert plant.position == pytest.approx(trajectory.sample(np.array([1.5]))[0, :3], abs=0.005)


def test_a_timeline_plays_each_plan_from_its_start_and_holds_the_ends():
    first, second = (Planner(CONFIG).plan(ellipse(f"v={speed},a=5")) for speed in (3, 4))
    timeline = Timeline()
    timeline.set([Segment(10.0, first), Segment(12.0, second)])
    for time, played, own_time in [(0, first, 0), (11.2345, first, 1.2345), (99, second, 4)]:
        timeline.at(time)
        expected = played.trajectory.sample(np.array([own_time]))[0]
        assert timeline.row[:9] == pytest.approx(expected[:9], abs=1e-4)


@pytest.mark.parametrize("shape", ["v=5,a=8", "plane=vertical,v=15,a=60,n=2"])
def test_a_lazy_plan_gives_the_same_rows_in_whatever_order_they_are_read(shape):
    trajectory, planner = ellipse(shape), Planner(CONFIG)
    whole, lazy = Timeline(), Timeline()
    whole.set([Segment(0.0, planner.plan(trajectory, repair=False))])
    lazy.set([Segment(0.0, planner.lazy(trajectory))])
    for time in np.random.default_rng(0).uniform(-0.1, 4.1, 1000):
        expected, row = whole.at(time), lazy.at(time)
        row[ROW.attitude] *= np.sign(row[ROW.attitude] @ expected[ROW.attitude])
        assert np.abs(row - expected).max() < 1e-6


def test_reading_a_lazy_plan_builds_no_kernel(monkeypatch):
    """The first read is in the take-off, where a build would stall the control loop."""
    timeline = Timeline()
    timeline.set([Segment(0.0, Planner(CONFIG).lazy(ellipse("v=5,a=8")))])
    monkeypatch.delattr(kernel, "_loaded")
    assert timeline.at(1.0)[ROW.thrusts].min() > CONFIG.vehicle.hover_thrust


def test_a_reference_that_can_be_flown_is_left_as_it_is():
    planned = Planner(CONFIG).plan(ellipse("v=10,a=20"))
    assert planned.table is planned.wanted


def test_a_circle_too_fast_for_the_thrust_shrinks_as_the_point_mass_says():
    vehicle = CONFIG.vehicle.model_copy(update={"drag": (0.0, 0.0, 0.0), "lift": 0.0})
    flat = ellipse("v=15,a=60", 10.0).sample(np.linspace(0, 10, 2001))
    point = point_mass.PointMass(vehicle)
    path = point_mass.corrected(flat, 10.0, point, 5, 0.06)
    assert point.share_needed(path[20:-20]) < 1.01
    # Giving up a little height buys nothing in a steady circle, so the radius alone yields.
    radius = np.sqrt((4 * 8.5 / 0.75) ** 2 - 9.81**2) / 4**2
    assert np.linalg.norm(path[800:1200, :2], axis=1) == pytest.approx(radius, rel=0.01)
    assert path[0, :3] == pytest.approx(flat[0, :3], abs=1e-6)


@pytest.mark.parametrize(
    "shape", ["v=15,a=50", "v=10,a=40,n=5", "plane=vertical,v=10,a=10", "plane=vertical,v=10,a=50"]
)
def test_a_repaired_plan_is_a_motion_within_the_limits(shape):
    """A fence must know where the vehicle will go, even if its controller needs no repair."""
    fenced = CONFIG.updated({"safety": {"fence_min": [-99] * 3, "fence_max": [99] * 3}})
    planned = Planner(fenced).plan(ellipse(shape))
    table, dt = planned.table, 4.0 / (len(planned.table) - 1)
    assert table is not planned.wanted
    assert 0 <= table[:, ROW.commands].min() <= table[:, ROW.commands].max() <= 8.5
    for value, rate in [(ROW.position, ROW.velocity), (ROW.velocity, ROW.acceleration)]:
        mean_rate = (table[1:, rate] + table[:-1, rate]) / 2
        assert np.abs(np.diff(table[:, value], axis=0) - mean_rate * dt).max() < 0.01
    turns = np.abs(np.sum(table[1:, ROW.attitude] * table[:-1, ROW.attitude], axis=1))
    assert 2 * np.arccos(turns.min()) / dt < 35


def test_repair_gives_up_heading_before_position():
    planned = Planner(CONFIG).plan(ellipse("v=10,a=30,n=5"))
    table, wanted = planned.table, planned.wanted
    assert np.linalg.norm(table[:, :3] - wanted[:, :3], axis=1).mean() < 0.05
    alike = np.abs(np.sum(table[:, ROW.attitude] * wanted[:, ROW.attitude], axis=1))
    assert np.degrees(2 * np.arccos(alike.min())) > 20


def test_only_a_demanding_plan_carries_derated_paths():
    planner = Planner(CONFIG)
    assert planner.plan(ellipse("v=10,a=20")).derated is derating.NONE
    offsets = planner.plan(ellipse("v=15,a=40")).derated[:, 1:].reshape(-1, 4, derating.OFFSETS)
    assert np.abs(offsets[0, :, :3]).max() < 1e-6
    assert (np.diff(np.linalg.norm(offsets[:, :, :3], axis=2).mean(axis=0)) > 0).all()


def test_the_thrust_that_the_airs_torque_takes_is_not_planned_with():
    circle = ellipse("v=15,a=40")
    flat = circle.sample(np.linspace(0, 4, 801))
    tipped = CONFIG.vehicle.model_copy(update={"rotor_moment": (2e-5, 2e-5)})
    assert point_mass.PointMass(CONFIG.vehicle).share_needed(flat) < 0.95
    assert point_mass.PointMass(tipped).share_needed(flat) > 1
    assert flat_states(circle, np.linspace(0, 4, 100), tipped).thrusts.max() > 8.5


@pytest.mark.parametrize("time", [-1.0, 10.0, 10.4321, 11.5, 12.0, 15.5, 99.0])
def test_a_preview_gives_the_timelines_rows(time):
    planner, timeline, ahead = Planner(CONFIG), Timeline(), np.linspace(0, 1, 7) ** 2
    first, last = (planner.plan(ellipse(f"v={speed},a=5"), repair=False) for speed in (3, 4))
    lazy = planner.lazy(ellipse("v=2,a=5"))
    timeline.set([Segment(10.0, first), Segment(12.0, lazy), Segment(14.0, last)])
    expected = np.array([timeline.at(time + each) for each in ahead])
    assert Preview(ahead, ROW.size).rows(timeline, time) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("controller", ["nmpc", "dfbc"])
def test_a_path_just_beyond_the_limit_is_left_to_the_controller(controller):
    """The repair's reserve would shrink this loop by 9 cm, and a controller misses it by 3."""
    config = CONFIG.updated({"controller": controller, "vehicle.thrust_max": 7.7})
    loop = load_trajectory("track:vertical-loop-b", config, duration=3.0)
    assert flat_states(loop, loop.times(0.01), config.vehicle).thrusts.max() > 7.7
    planned = Planner(config).plan(loop)
    assert planned.table is planned.wanted


def test_the_nmpc_sees_a_shortage_coming_that_the_table_has_cut():
    """The coarse steps' correction must not make up for thrust that no rotor has."""
    config = CONFIG.updated({"vehicle.rotor_moment": [1.4e-5, 1.4e-5], "vehicle.thrust_max": 8.6})
    loop = load_trajectory("track:vertical-loop-b", config, duration=3.2).between(1.2, 3.2)
    plan = Planner(config).plan(loop, repair=False)
    pilot = model_flight.own_pilot(config, 0.005)
    flown = model_flight.flown(plan, plan, np.ones(len(plan.table)), pilot, config.vehicle)
    assert plan.table[:, ROW.thrusts].max() == 8.6
    assert np.linalg.norm((flown - plan.table)[:280, :3], axis=1).max() < 0.05


def test_neither_a_lead_in_a_repair_nor_a_learned_aim_passes_for_a_weak_vehicle():
    config = CONFIG.updated({"controller": "dfbc", "vehicle.rotor_moment": [1.4e-5, 1.4e-5]})
    planner, times = Planner(config), np.linspace(0, 3, 601)
    ripple = Piecewise.hermite(times, 0.01 * np.sin(np.outer(times, [25, 20, 30]))[:, None])
    too_hard = ellipse("v=15,a=50", 3.0)
    for trajectory in (too_hard, replace(ellipse("v=12,a=35", 3.0), correction=ripple)):
        reference, plan = Reference(), planner.plan(trajectory)
        assert plan.derated is not derating.NONE
        reference.follow([Segment(-3.0, planner.lazy(too_hard)), Segment(0.0, plan)])
        for time in np.arange(0, 1, 0.002):
            reference.move_to(time)
            reference.derate(Estimate(dt=0.002, belief=as_filed(config.vehicle)))
        assert reference.shortfall == 0
