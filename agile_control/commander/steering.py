"""The route that each steering request asks for, whether it comes alone or in a stream."""

import math
from dataclasses import replace

import numpy as np

from agile_control.commander.fence import Fence
from agile_control.commander.modes import Refusal, TooLate
from agile_control.commander.navigator import Navigator
from agile_control.commander.route import Route, measured_flat
from agile_control.commander.stream import STREAMED, Cadence, SetPoints, Targets, along
from agile_control.config import Config
from agile_control.control.plan import Plan
from agile_control.core.messages import State
from agile_control.core.messages.request import Request
from agile_control.core.messages.status import Mode, Response
from agile_control.planning.stream import Chaser
from agile_control.reference import Trajectory
from agile_control.reference.loading import check_floor
from agile_control.reference.trajectory import FLAT

_FURTHEST_GOAL = 1000.0  # m; also in m/s and m/s^2, beyond which a set-point is absurd
_SOONEST_PLAN, _LATEST_PLAN = 0.0195, 0.1  # s from one path of a stream to the next
CLEAR = 0.25  # m above the floor, from which it counts as flying: only `land` goes lower
_CHASER_READS = "vehicle", "safety", "trajectory"
_NEAR = 0.5  # m; a trajectory that passes this near was planned from the vehicle's motion


class Steering:
    """Gives the navigator its routes. While a stream `is_flying`, call `step` for each state."""

    def __init__(self, navigator: Navigator) -> None:
        self._cadences = {action: Cadence(action) for action in STREAMED}
        self._navigator = navigator
        self._targets: Targets | None = None
        self._set_points = SetPoints(0.0)
        self._goal: Request | None = None  # where to go when the stream stops, if anywhere
        self._stops = self._planned = self._next_plan = -math.inf
        self._make_chaser()

    @property
    def is_flying(self) -> bool:
        """Whether a stream is being followed."""
        return self._targets is not None

    def hear(self, request: Request) -> None:
        """Count a request, even one that will be refused: it shows that its stream goes on."""
        if request.action in STREAMED:
            self._cadences[request.action].hear(self._navigator.now)

    def is_streamed(self, request: Request) -> bool:
        """Whether a request that has been heard is part of a stream."""
        return request.action in STREAMED and self._cadences[request.action].is_stream

    def overrule(self, by: str) -> None:
        """Hold every stream until it pauses, or until `release`."""
        for cadence in self._cadences.values():
            cadence.overrule(by)

    def release(self) -> None:
        """Let the streams fly again."""
        for cadence in self._cadences.values():
            cadence.release()

    def prepare(self, trajectory: Trajectory, state: State) -> Plan:
        """Plan a trajectory, a relative one from the hover point."""
        navigator = self._navigator
        if trajectory.relative:
            trajectory = trajectory.shifted(navigator.hover_point(state))
            if not math.isnan(navigator.ground):
                check_floor(trajectory, navigator.config)
        return fence_checked(navigator.planner.plan(trajectory), navigator.config)

    def steer(self, request: Request, plan: Plan | None, state: State) -> None:
        """Raises `Refusal`, and changes nothing, if the request cannot be flown."""
        navigator, action = self._navigator, request.action
        if action == "follow":
            self._follow(request, plan, state)
        elif action == "set-point" or self.is_streamed(request):
            self._set_point(request, state)
        elif action == "go-to":
            self._fly(self._way_to(request, state))
        elif action == "takeoff":
            start = max(navigator.now, navigator.spun_up)
            route = navigator.route_from(start, measured_flat(state, False))
            route.take_off().hover("took off")
            # The mode begins at once, though the climb waits for the rotors.
            route.legs[0] = route.legs[0]._replace(begins=navigator.now)
            self._fly(route)
        else:
            is_landing = action == "land"
            response = Response.LAND if is_landing else Response.HOVER
            reason = "landing requested" if is_landing else "hover requested"
            self._fly(navigator.way_out(state, response, reason))
            self.overrule(f"the operator's {action}")

    def stop_stream(self) -> None:
        """Something else has the vehicle now."""
        self._targets = None

    def step(self, state: State) -> None:
        """Plan the stream's path afresh if that is due, or end it."""
        navigator = self._navigator
        if navigator.response or not navigator.rules.flying:
            self.stop_stream()
            self.overrule("the failsafe")
        elif navigator.mode == Mode.TAKEOFF:
            pass
        elif navigator.now > self._stops:
            self._fly(self._way_off_the_stream(state))
        elif navigator.now >= self._next_plan:
            self._chase(state)

    def _fly(self, route: Route) -> None:
        self.stop_stream()
        self._navigator.fly(route)

    def _way_to(self, request: Request, state: State) -> Route:
        _check_point(request, state)
        route = self._navigator.route_onward(state, request.position[2])
        return route.go_to(request.position, request.heading).hover("at the goal")

    def _follow(self, request: Request, plan: Plan | None, state: State) -> None:
        navigator = self._navigator
        trajectory = Trajectory.from_bytes(request.trajectory) if plan is None else plan.trajectory
        check_start(request)
        start = _on_state_clock(request.start_time, state)
        zero = navigator.now if math.isnan(start) else start
        is_near = math.dist(trajectory.sample(navigator.now - zero)[0, :3], state.position) < _NEAR
        is_repeated = self.is_streamed(request) or (self._cadences["follow"].count > 1 and is_near)
        if trajectory.relative or not is_repeated:
            plan = plan or self.prepare(trajectory, state)
            check_plan(plan, navigator)
            route = navigator.route_onward(state, float(plan.trajectory.bounds()[0][2]))
            try:
                route.follow(plan, start, may_jump=math.isnan(navigator.ground))
            except TooLate:
                if trajectory.relative or not is_near:
                    raise
            else:
                navigator.track_start = next(x.begins for x in route.legs if x.mode == Mode.TRACK)
                navigator.track_duration = plan.duration
                self._fly(route.hover("the trajectory has ended"))
                return
        self._stream(along(trajectory, zero), zero + trajectory.duration, None, state)

    def _set_point(self, request: Request, state: State) -> None:
        navigator, cadence = self._navigator, self._cadences[request.action]
        _check_point(request, state)
        if request.action == "go-to":
            navigator.route(state, request.position[2]).check_goal(request.position)
        if self._targets is not self._set_points or cadence.count == 1:
            self._set_points = SetPoints(navigator.route(state).flat[FLAT.heading])
        stamp = _on_state_clock(request.start_time, state)
        self._set_points.take(request, stamp, navigator.now, cadence.interval)
        # A goal is a destination, and so is a set-point that has come alone.
        goal = None
        if request.action == "go-to" or cadence.count == 1:
            goal = Request("go-to", position=request.position.copy(), heading=request.heading)
        self._stream(self._set_points, navigator.now + cadence.timeout, goal, state)

    def _stream(self, targets: Targets, stops: float, goal: Request | None, state: State) -> None:
        self._targets, self._stops, self._goal = targets, stops, goal
        self._next_plan = self._planned + _SOONEST_PLAN
        if self._navigator.mode not in (Mode.STREAM, Mode.TAKEOFF):
            self._chase(state)

    def _chase(self, state: State) -> None:
        navigator = self._navigator
        assert self._targets is not None
        config, ground = self._chaser_for
        if ground is not navigator.ground or config.differs(navigator.config, *_CHASER_READS):
            self._make_chaser()
        # A stream goes on from its own path however far off the vehicle is, so the guards see that.
        route = navigator.route(state, off_plan=navigator.mode == Mode.STREAM)
        targets = self._targets(navigator.now)
        navigator.fly(route.stream(self._chaser.path(route.flat, targets)))
        if math.dist(place := targets[0, FLAT.position], self._chaser.nearest(place)) > 0.01:
            navigator.note("the stream is kept clear of the floor and the geofence")
        self._planned, self._next_plan = navigator.now, navigator.now + _LATEST_PLAN

    def _make_chaser(self) -> None:
        config, ground = self._chaser_for = self._navigator.config, self._navigator.ground
        safety, floor = config.safety, -math.inf if math.isnan(ground) else min(ground, 0.0)
        low, high = np.full(3, -math.inf), np.full(3, math.inf)
        if safety.fence_min and safety.fence_max:
            room = 2 * safety.fence_margin
            low, high = np.add(safety.fence_min, room), np.subtract(safety.fence_max, room)
            if safety.fence_min[2] <= 0:
                low[2] = CLEAR
        low[2] = max(low[2], floor + CLEAR)
        self._chaser = Chaser(config, low, high)

    def _way_off_the_stream(self, state: State) -> Route:
        if self._goal is not None:
            self._goal.position[:] = self._chaser.nearest(self._goal.position)
            try:
                return self._way_to(self._goal, state)
            except Refusal as refusal:
                self._navigator.note(f"go-to refused: {refusal}")
        return self._navigator.way_out(state, Response.HOVER, "the stream has stopped")


def check_start(request: Request) -> None:
    """Raise `Refusal` for a `follow` that can never begin."""
    if math.isinf(request.start_time):
        raise Refusal("the start time must be finite")


def fence_checked(plan: Plan, config: Config) -> Plan:
    """The plan with the geofence's verdict, which takes too long for a tick if the plan is long."""
    fence = Fence.of(config)
    return replace(plan, verdict=(config, fence.plan_problem(plan) if fence else ""))


def check_plan(plan: Plan, navigator: Navigator) -> None:
    """Raise `Refusal` for what is wrong with a plan, wherever the vehicle may be."""
    if plan.verdict and not navigator.config.differs(plan.verdict[0], "vehicle", "safety"):
        problem = plan.verdict[1]
    else:
        problem = navigator.fence.plan_problem(plan) if navigator.fence else ""
    if problem:
        raise Refusal(f"{plan.trajectory.name} cannot be flown: {problem}")


def _check_point(request: Request, state: State) -> None:
    distance = math.dist(request.position, state.position)
    if not distance < _FURTHEST_GOAL or math.isinf(request.heading):
        raise Refusal(f"the goal must be finite and within {_FURTHEST_GOAL:g} m")
    for name in ("velocity", "acceleration"):
        values = getattr(request, name).tolist()
        if not (math.hypot(*values) < _FURTHEST_GOAL or all(map(math.isnan, values))):
            raise Refusal(f"the {name} must be finite and under {_FURTHEST_GOAL:g}")


def _on_state_clock(stamp: float, state: State) -> float:
    """The stamps' clock may have wrapped since the flight began."""
    slip = state.time - state.stamp
    return stamp + (slip if abs(slip) > 0.1 else 0.0)
