"""From a trajectory to a plan that this vehicle can fly."""

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from agile_control.config.schema import Config
from agile_control.config.vehicle import VehicleConfig
from agile_control.control.plan import ROW, LazyPlan, Plan
from agile_control.core.messages.fields import Array
from agile_control.core.model import MOMENT_KEYS
from agile_control.planning import derated_paths, model_flight, point_mass
from agile_control.planning.correction import aimed
from agile_control.planning.tabulation import Tabulator
from agile_control.reference import Trajectory, planned, transitions
from agile_control.reference.flatness import flat_states, keep_sign
from agile_control.reference.trajectory import FLAT

ROW_TIME = 0.005  # s; interpolating between rows then errs by 0.2 mm at 5 g
BEYOND_TIME = 1.0  # s that a repair looks past the end
TURNING_RESERVE = 0.01  # of the thrust, which the point mass leaves for turning the body
THRUST_DOUBT = 0.03  # share by which a calibrated model may overstate the thrust that is needed
# A repair must be this many times nearer than the controller alone: it has yet to be tracked, and
# the controller would have begun to give way in the lead-in.
CLEARLY = 1.1
POINT_MASS_STRIDE, SMOOTHING = 5, 0.06


class Planner:
    """It reads the `vehicle`, `features` and `control` sections."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._vehicle, self._tabulator = config.modelled_vehicle(), Tabulator(config)

    def lazy(self, trajectory: Trajectory, most_rows: int = 2**31) -> LazyPlan:
        """A plan with no repair, in a time that does not grow with its length."""
        rows = min(_rows(trajectory), most_rows)
        return LazyPlan(trajectory, rows, partial(self._tabulator.block, trajectory, rows))

    def plan(self, trajectory: Trajectory, repair: bool = True) -> Plan:
        """States and inputs from flatness; with `repair`, the nearest that can be flown.

        A repair takes about a tenth of the time that it covers, so keep it out of a tick.
        """
        plan = self._along(trajectory, repair)
        if trajectory.correction is None:
            return plan
        table = aimed(plan.table, trajectory.correction, self._vehicle)
        return replace(plan, table=table)

    def _along(self, trajectory: Trajectory, repair: bool) -> Plan:
        rows = _rows(trajectory)
        times = np.linspace(0.0, trajectory.duration, rows)
        flat = trajectory.sample(times)
        if is_planned := planned.fits(trajectory, self._config):  # it needs no repair
            states = flat_states(trajectory, times, self._vehicle)
            table, broken = self._tabulator.table(flat, times[-1], False, math.inf, states)
        else:
            table, broken = self._tabulate(flat, trajectory.duration, trajectory.heading_is_nose)
        features = self._config.features
        if not (repair and features.reference_repair and rows > 10):
            return Plan(trajectory, table, table)
        weaker = self._with_reserve(TURNING_RESERVE)
        point = point_mass.PointMass(weaker, trajectory.heading_is_nose)
        repaired = table
        if is_planned:
            # A point mass overstates what such a plan needs, and giving way early hits a gate.
            used = table[:, ROW.thrusts].max() / self._vehicle.thrust_max
            most = weaker.thrust_max * point.share_needed(flat) / used
            path, weaker = flat, weaker.model_copy(update={"thrust_max": most})
        else:
            path = point_mass.corrected(flat, times[-1], point, POINT_MASS_STRIDE, SMOOTHING)
        if broken.any() and not is_planned:
            repaired = self._repaired(trajectory, table, path)
            if (plain := self._unaided(trajectory, table, broken, repaired)) is not None:
                if path is not flat:  # the point mass has lost, and its derated paths would too
                    return Plan(trajectory, plain, table)
                repaired = plain
        if not features.disturbance_observer:
            return Plan(trajectory, repaired, table)
        derated = derated_paths.tabulate(flat, path, trajectory, weaker)
        return Plan(trajectory, repaired, table, derated)

    @cached_property
    def _reserved(self) -> Config:
        return self._config.model_copy(update={"vehicle": self._with_reserve()})

    def _with_reserve(self, more: float = 0.0) -> VehicleConfig:
        vehicle = self._vehicle
        spare = vehicle.thrust_max - vehicle.hover_thrust
        reserve = min((self._config.control.thrust_reserve + more) * vehicle.thrust_max, spare / 2)
        return vehicle.model_copy(update={"thrust_max": vehicle.thrust_max - reserve})

    def _tabulate(self, flat: Array, duration: float, heading_is_nose: bool) -> tuple[Array, Array]:
        most_thrust = self._reserved.vehicle.thrust_max
        return self._tabulator.table(flat, duration, heading_is_nose, most_thrust)

    def _repaired(self, trajectory: Trajectory, wanted: Array, flat: Array) -> Array:
        """The table of a path that there is thrust for, flown where the torque falls short."""
        duration, nose = trajectory.duration, trajectory.heading_is_nose
        table, broken = self._tabulate(flat, duration, nose)
        # The vehicle starts on the reference as it was given, attitude and all.
        broken[0] |= not np.allclose(table[0], wanted[0], atol=1e-2)
        table[0] = wanted[0]
        pilot = model_flight.nmpc_pilot(self._reserved, duration / (len(table) - 1))
        flown = self._flown(Plan(trajectory, table, table), broken, pilot, self._reserved.vehicle)
        if flown is not None:
            return flown
        keep_sign(table[:, ROW.attitude])
        return table

    def _unaided(
        self, trajectory: Trajectory, wanted: Array, broken: Array, repaired: Array
    ) -> Array | None:
        """The table to fly if the controller, left to itself, stays nearer than the repair does.

        A repair gives up its distance for certain, and the limit that it yields to is only an
        estimate. So it must win even if the vehicle is stronger than its file, and the air's
        moments grow no further than they were seen to.
        """
        filed, safety = self._vehicle, self._config.safety
        speeds = np.linalg.norm(wanted[:, ROW.velocity], axis=1)
        shown = filed.air_reach / speeds.max() if 0 < filed.air_reach < speeds.max() else 1.0
        stronger = filed.with_air_scaled(shown, MOMENT_KEYS).model_copy(
            update={"thrust_max": (1 + THRUST_DOUBT) * filed.thrust_max}
        )
        for vehicle in (stronger, filed):
            # The table holds for the file. A controller is told of another vehicle by its belief.
            pilot = model_flight.own_pilot(self._config, trajectory.duration / (len(wanted) - 1))
            flown = self._flown(Plan(trajectory, wanted, wanted), broken, pilot, vehicle)
            if flown is None or _error(flown, wanted) > CLEARLY**2 * _error(repaired, wanted):
                return None
            # Further off than the fence allows for, the guards must know where it will go.
            if _distances(flown, wanted).max() < safety.fence_margin:
                return wanted
        assert flown is not None
        # With no fence, only the guard on the tracking error needs to know.
        levels = _distances(flown, wanted) / (safety.tracking_error + safety.tracking_lag * speeds)
        return flown if safety.fence_min or levels.max() > 0.5 else wanted

    def _flown(
        self, plan: Plan, broken: Array, pilot: model_flight.ModelPilot, vehicle: VehicleConfig
    ) -> Array | None:
        end, nose = plan.table[-1, : FLAT.size], plan.trajectory.heading_is_nose
        table, _ = self._tabulate(_carried_on(end), BEYOND_TIME, nose)
        beyond = Plan(transitions.hold(end, BEYOND_TIME), table, table)
        return model_flight.flown(plan, beyond, broken, pilot, vehicle)


def _rows(trajectory: Trajectory) -> int:
    return max(math.ceil(trajectory.duration / ROW_TIME), 1) + 1


def _distances(table: Array, wanted: Array) -> Array:
    """Between two tables' positions [m]."""
    return np.asarray(np.linalg.norm(table[:, ROW.position] - wanted[:, ROW.position], axis=1))


def _error(table: Array, wanted: Array) -> float:
    return float(np.sum(_distances(table, wanted) ** 2))


def _carried_on(end: Array) -> Array:
    """Flat outputs that carry on from a last row at its acceleration, or stay if it is at rest."""
    times = np.linspace(0.0, BEYOND_TIME, round(BEYOND_TIME / ROW_TIME) + 1)[:, None]
    moving = np.linalg.norm(end[ROW.velocity]) > 0.1
    velocity, acceleration = moving * end[ROW.velocity], moving * end[ROW.acceleration]
    flat = np.zeros((len(times), FLAT.size))
    flat[:, ROW.position] = end[ROW.position] + velocity * times + acceleration * times**2 / 2
    flat[:, ROW.velocity] = velocity + acceleration * times
    flat[:, ROW.acceleration] = acceleration
    flat[:, ROW.heading] = end[ROW.heading] + end[ROW.heading_rate] * times[:, 0]
    flat[:, ROW.heading_rate] = end[ROW.heading_rate]
    return flat
