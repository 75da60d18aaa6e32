"""The guards on real flights. `pytest -s` prints their peak levels."""

import math

import numpy as np
import pytest
from commander_rig import config_with

from agile_control.commander.guards import Battery, EvidenceFilter, Situation, flight_guards
from agile_control.control.plan import ROW
from agile_control.core.messages import Pose, Sensors, ThrustCommand
from agile_control.core.messages.status import Mode, Response
from agile_control.estimation import Estimator

NEUROBEM = {"sample_rate": 400, "vehicle__mass": 0.772}
INDIFLIGHT = {
    "sample_rate": 504,
    "vehicle": {
        "mass": 0.428,
        "inertia": [7.2e-4, 7.8e-4, 8.9e-4],
        "arm_length": 0.0781,
        "arm_angle_deg": 54.4,
        "thrust_coefficient": 2.66e-7,
        "torque_coefficient": 2.7e-9,
        "thrust_max": 5.0,
        "motor_time_constant": 0.022,
    },
}
PLAN_LAG = 0.1  # s


def peaks_on(log, config):
    """A log has no plan and no commands. Its own smoothed motion and its thrusts stand in."""
    estimator, evidence = Estimator(config, airborne=True), EvidenceFilter(config)
    guards = flight_guards(config, Battery(config), None)
    plan, checked = np.zeros(ROW.size), -math.inf
    for row in log:
        if np.isfinite(row[7:14]).all():
            estimator.on_pose(Pose(1 + row[0], row[7:10], row[10:14]))
        state = estimator.step(Sensors(1 + row[0], row[1:4], row[4:7], row[14:18]))
        evidence.force_sum += state.specific_force
        evidence.samples += 1
        if state.time - checked < 0.0199 or state.pose_age == math.inf:
            continue
        dt, checked = min(state.time - checked, 0.04), state.time
        thrusts = np.nan_to_num(config.vehicle.thrust_coefficient * row[14:18] ** 2)
        motion = ROW.pack(velocity=state.velocity, body_rate=state.body_rate, thrusts=thrusts)
        plan += dt / PLAN_LAG * (motion - plan)
        plan[ROW.position] = state.position + PLAN_LAG * state.velocity
        speed = math.hypot(*state.velocity)
        now = Situation(
            state=state,
            evidence=evidence.look(state, ThrustCommand(thrusts=thrusts), plan, dt),
            filter=evidence,
            dt=dt,
            flown_for=math.inf,
            mode=Mode.TRACK,
            response=Response.CARRY_ON,
            is_landing=False,
            has_lifted_off=True,
            is_blind=False,
            may_be_touching=False,
            position=state.position.tolist(),
            velocity=state.velocity.tolist(),
            speed=speed,
            height=math.nan,
            planned=plan.tolist(),
            planned_jerk=(0, 0, 0),
            error=PLAN_LAG * speed,
        )
        assert not [alarm for guard in guards if (alarm := guard.check(now))], row[0]
    return {guard.name: round(float(guard.peak), 2) for guard in guards}


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("neurobem_6ms", NEUROBEM),
        ("neurobem_14ms", NEUROBEM),
        ("neurobem_gentle_turns", NEUROBEM),
        ("indiflight_raw_imu", INDIFLIGHT),
    ],
)
def test_no_guard_objects_to_a_real_flight(shared, name, keys):
    log = np.genfromtxt(shared / f"data/logs/{name}.csv", delimiter=",", skip_header=1)
    peaks = peaks_on(log, config_with(**keys))
    print(name, peaks)
    assert 0 < max(peaks.values()) < 1
