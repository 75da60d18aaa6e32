"""The mode that the vehicle is in, the route that it is on, and the failsafes that change them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from agile_control.commander.descent import MOST_DRIFT, SINK_GROWTH
from agile_control.commander.fence import Fence
from agile_control.commander.modes import MODES
from agile_control.commander.route import SHORTEST_SINK, Leg, Route, measured_flat
from agile_control.config import Config
from agile_control.control.outer import OuterLoop
from agile_control.control.plan import ROW, Segment, Timeline
from agile_control.core.messages import Array, State
from agile_control.core.messages.status import MODE_NAMES, Event, Mode, Response
from agile_control.planning.planner import Planner
from agile_control.reference.trajectory import FLAT
from agile_control.reference.transitions import build_kernels, join

_ON_PLAN = 0.5  # m; further off, a new route starts from the vehicle rather than from the plan
# Likewise, when the estimate has jumped because a sensor was found wrong.
_IN_STEP, _IN_STEP_SHARE = 0.5, 0.1  # m/s, and of the planned speed
_SLACK, _SLACK_TIME = 0.5, 0.8  # m by which a vehicle may have stretched a net, and s to undo that
# A landing on three rotors.
_CLEARANCE, _CLOSING_TIME = 1.0, 1.0  # m kept from the fence; s in which that and the height close
_DRIFT, _FASTEST_SINK = 1.0, 1.5  # m/s across that count as at rest, and m/s down


class Navigator:
    """Moves through the legs of a route as time passes, and keeps the outer loop on them."""

    def __init__(self, config: Config, outer: OuterLoop) -> None:
        self.config, self.planner, self.fence = config, Planner(config), Fence.of(config)
        self.events: list[Event] = []
        self.now = 0.0
        self.mode, self.rules, self.reason = Mode.DISARMED, MODES[Mode.DISARMED], "not yet armed"
        self.response = Response.CARRY_ON  # the failsafe being flown now
        self.failsafe, self.failsafe_reason = Response.CARRY_ON, ""  # the worst since arming
        self.ground = math.nan  # m, where it stood; NaN after a start in the air
        self.spun_up = math.inf  # s, when the rotors are ready for control
        self.has_lifted_off = False
        self.track_start, self.track_duration = math.nan, 0.0
        self.legs: list[Leg] = []
        self.next_change = math.inf
        self.wanted = Timeline("wanted")  # the route before any repair
        self._outer = outer
        self._current: Leg | None = None
        self._end = math.inf
        self._due_height = 0.0, 0.0  # s and m, in a landing on three rotors
        self._sequel: Callable[..., Route] | None = None
        # A process's first plans build kernels, which a goal or a failsafe cannot wait for.
        build_kernels()
        moving = FLAT.pack(position=2.0, velocity=1.0)
        self.route_from(0.0, moving).stop("").land(0.0, "")
        join(moving, moving, config)

    def configure(self, config: Config) -> None:
        """Plan later routes with this configuration."""
        if config.differs(self.config, "vehicle", "safety"):
            self.fence = Fence.of(config)
        self.config, self.planner = config, Planner(config)

    def begin(self, ground: float, spin_up: float) -> None:
        """Start a new flight from the height `ground` [m], after idling for `spin_up` [s]."""
        self.ground, self.spun_up, self.has_lifted_off = ground, self.now + spin_up, False
        self._current, self.track_start = None, math.nan
        self.response = self.failsafe = Response.CARRY_ON
        self.failsafe_reason = ""

    def enter(self, mode: Mode, reason: str, response: Response = Response.CARRY_ON) -> None:
        """Change mode. One that does not fly drops the route."""
        if response or (mode, reason) != (self.mode, self.reason):
            self.mode, self.rules, self.reason = mode, MODES[mode], reason
            self.note(reason, response)
        if not self.rules.flying:
            self._drop_route()

    def fly_without_route(
        self, mode: Mode, reason: str, response: Response = Response.CARRY_ON
    ) -> None:
        """Change to a mode in which somebody else says where to go."""
        self._drop_route()
        self._follow([])
        self.wanted.row[:], self.response = 0.0, response
        self.enter(mode, reason, response)

    @property
    def is_coming_down(self) -> bool:
        """Whether it is landing, or braking in order to."""
        return self.rules.landing or self._sequel is not None

    def note(self, reason: str, response: Response = Response.CARRY_ON) -> None:
        """Add an event, unless it only repeats the last, as a stream of refused goals would."""
        event = Event(self.now, MODE_NAMES[self.mode], reason, int(response))
        if not self.events or replace(self.events[-1], stamp=self.now) != event:
            self.events.append(event)

    def route_from(self, time: float, flat: Array, lowest: float = math.inf) -> Route:
        """A new route. After a start in the air, going below z = 0 shows there is no floor."""
        floorless = math.isnan(self.ground) and min(flat[2], lowest) < 0.1
        floor = -math.inf if floorless else 0.0
        return Route(self.config, self.planner, time, flat, floor, self.fence)

    def route(self, state: State, lowest: float = math.inf, off_plan: bool = False) -> Route:
        """A new route from now. So that nothing jumps, it starts from the plan.

        If the vehicle is far from that, it starts from the vehicle, unless `off_plan`.
        """
        leg = self._current if off_plan else self._leg_held_to(state)
        flat = measured_flat(state) if leg is None else leg.flat(self.now)
        return self.route_from(self.now, flat, lowest)

    def route_onward(self, state: State, lowest: float) -> Route:
        """Like `route`, but a take-off under way is finished first."""
        if self.mode != Mode.TAKEOFF or self._current is None:
            return self.route(state, lowest)
        return self._route_after(self._current)

    def fly(
        self, route: Route, response: Response = Response.CARRY_ON, announce: bool = True
    ) -> None:
        """Replace the route. `announce` marks its first event with the response."""
        self.response = response
        self.legs, self._end, self._sequel = list(route.legs), route.time, route.sequel
        self._follow(self.legs)
        self.advance(response if announce else Response.CARRY_ON)

    def advance(self, response: Response = Response.CARRY_ON) -> None:
        """Begin the leg that is due."""
        due = None
        while self.legs and self.legs[0].begins <= self.now:
            due = self.legs.pop(0)
        if due is not None:
            self._current = due
            self.enter(due.mode, due.reason, response)
        if self.legs:
            self.next_change = self.legs[0].begins
        elif self._sequel is not None:
            self.next_change = self._end
            if self.now >= self._end and self._current is not None:
                rest = self.route_from(self.now, self._current.flat(self.now))
                self.fly(self._sequel(rest), self.response, announce=False)
        elif not self.rules.landing:
            self.next_change = math.inf
        elif self.now < self._end - 0.5:
            self.next_change = self._end - 0.5
        else:
            self._sink_on()

    def take_over(self, state: State, response: Response, reason: str) -> None:
        """Fly a failsafe from wherever the vehicle is."""
        self._remember(response, reason)
        self.fly(self.way_out(state, response, reason), response)

    def give_way(self, state: State, reason: str) -> None:
        """Land a vehicle that is held, sinking at once: a net or a tether has braked it."""
        self._remember(Response.LAND, reason)
        route = self.route_from(self.now, measured_flat(state, moving=False))
        speed = self.config.safety.landing_speed
        if not state.position[2] - self.ground < 2 * _SLACK:
            route.sink_for(_SLACK_TIME, _SLACK, speed, Mode.LAND, reason)
        self.fly(route.sink(speed, math.inf, Mode.LAND, reason), Response.LAND)

    def land_on_three(self, state: State, lost: int) -> None:
        """Call on each tick once a rotor is lost. No planned brake could be held to."""
        reason = f"rotor {lost} has failed: landing on the other three"
        if self._current or self.reason != reason:
            response = max(self.response, Response.LAND)
            self._remember(response, reason)
            mode = Mode.DESCEND if response == Response.DESCEND else Mode.LAND
            self.fly_without_route(mode, reason, response)
            self._due_height = self.now, state.position.item(2)
        position, safety = state.position, self.config.safety
        velocity = np.zeros(3)
        if self.fence:
            way = self.fence.way_inwards(position, _CLEARANCE)
            velocity += way / max(_CLOSING_TIME, math.hypot(*way) / _DRIFT)
        height = position.item(2) - (0.0 if math.isnan(self.ground) else self.ground)
        slowest = safety.blind_speed if self.mode == Mode.DESCEND else safety.landing_speed
        sink = max(min(height / _CLOSING_TIME, _FASTEST_SINK), slowest)
        # It sinks as it comes to rest, but never waits for that.
        sink /= max(math.hypot(*state.velocity[:2]) / _DRIFT, 1) ** 2
        # Whatever holds it up, it is asked to sink the faster the further it has fallen behind.
        time, due = self._due_height
        behind = min(max(position.item(2) - due, 0.0), _FASTEST_SINK * _CLOSING_TIME)
        self._due_height = self.now, position.item(2) - behind - slowest / 2 * (self.now - time)
        velocity[2] = -max(sink, slowest / 2) - behind / _CLOSING_TIME
        row = ROW.pack(position=position, velocity=velocity, attitude=state.attitude)
        self._outer.row[:] = self.wanted.row[:] = row

    def land_afresh(self, state: State) -> None:
        """Plan the landing again if a push has lifted the vehicle, lest it dive to catch up."""
        if self._current and state.position[2] - self._current.flat(self.now)[2] > _ON_PLAN:
            way_down = Response.DESCEND if self.mode == Mode.DESCEND else Response.LAND
            self.fly(self.way_out(state, way_down, self.reason), self.response, announce=False)

    def restate(self, reason: str) -> None:
        """The cause of the failsafe under way has only now been found."""
        self.failsafe_reason = reason
        self.legs = [leg._replace(reason=reason) for leg in self.legs]
        self._sequel = self._sequel and partial(self._sequel, reason=reason)
        self.enter(self.mode, reason)

    def see_again(self, state: State) -> None:
        """Poses are back during a blind descent: land with them."""
        self.fly(self.way_out(state, Response.LAND, "motion capture is back"), Response.LAND)

    def kill(self, reason: str) -> None:
        """Cut the motors until the program is restarted."""
        self.give_up(Mode.KILLED, reason, Response.CUT)

    def disarm(self, reason: str) -> None:
        """Cut the motors, but allow arming again."""
        self.give_up(Mode.DISARMED, reason, Response.CUT)

    def give_up(self, mode: Mode, reason: str, response: Response) -> None:
        """Stop flying a route, and count that as a failsafe. Nothing follows a kill."""
        if self.mode != Mode.KILLED:
            self._remember(response, reason)
            self.enter(mode, reason, response)

    def way_out(self, state: State, response: Response, reason: str) -> Route:
        """Brake, then hover, land or descend."""
        ground = 0.0 if math.isnan(self.ground) else self.ground
        leg = self._leg_held_to(state)
        if leg is not None and leg.mode == Mode.BRAKE:
            # A new brake would have to build up again, and so would end further on.
            route = self._route_after(leg._replace(reason=reason))
        else:
            route = self.route(state).stop(reason, hard=True)
        if response == Response.HOVER:
            return route.hover(reason)
        way_down = Route.descend if response == Response.DESCEND else Route.land
        return route.then(partial(way_down, ground=ground, reason=reason))

    def hover_point(self, state: State) -> Array:
        """Where the route ends [m]; with no route, where the vehicle is."""
        last = self.legs[-1] if self.legs else self._current
        return state.position.copy() if last is None else last.flat(math.inf)[FLAT.position]

    def _drop_route(self) -> None:
        self.legs, self._current, self._sequel, self.next_change = [], None, None, math.inf
        self.response = Response.CARRY_ON

    def _leg_held_to(self, state: State) -> Leg | None:
        """The present leg, if the vehicle is on it."""
        leg = self._current
        if leg is None:
            return None
        flat = leg.flat(self.now)
        is_near = math.dist(flat[FLAT.position], state.position) <= _ON_PLAN
        lead = math.dist(flat[FLAT.velocity], state.velocity)
        is_in_step = lead <= max(_IN_STEP, _IN_STEP_SHARE * math.hypot(*flat[FLAT.velocity]))
        return leg if is_near and (is_in_step or not state.distrusted) else None

    def _route_after(self, leg: Leg) -> Route:
        end = leg.segment.start_time + leg.segment.plan.duration
        route = self.route_from(end, leg.flat(end))
        route.legs.append(leg)
        return route

    def _remember(self, response: Response, reason: str) -> None:
        if response > self.failsafe:
            self.failsafe, self.failsafe_reason = response, reason

    def _sink_on(self) -> None:
        """The descent has run out with no touchdown."""
        assert self._current is not None
        flat = self._current.flat(self.now)
        speed, bottom = -flat[5], flat[2] - 5
        if self.mode == Mode.DESCEND and not math.isnan(self.ground):
            # It sinks more slowly than it reckons, and may still be high up.
            fastest = self.config.safety.blind_speed + MOST_DRIFT
            speed, bottom = min(speed + SINK_GROWTH * SHORTEST_SINK, fastest), flat[2]
        route = self.route_from(self.now, flat)
        self.fly(route.sink(speed, bottom, self.mode, self.reason), self.response, announce=False)

    def _follow(self, legs: list[Leg]) -> None:
        segments: list[Segment] = []
        for leg in legs:
            if not segments or leg.segment.plan is not segments[-1].plan:
                segments.append(leg.segment)
        self._outer.follow(segments)
        self.wanted.set(segments)
