"""The route that each steering request asks for."""

import math

from agile_control.commander.fence import Fence
from agile_control.commander.modes import Refusal
from agile_control.commander.navigator import Navigator
from agile_control.commander.route import Route, measured_flat
from agile_control.control.plan import Plan
from agile_control.messages import State
from agile_control.messages.request import Request
from agile_control.messages.status import Mode, Response

_FURTHEST_GOAL = 1000.0  # m


def route_for(request: Request, plan: Plan | None, navigator: Navigator, state: State) -> Route:
    """Raises `Refusal` if there is none. A `follow` comes with its plan."""
    if request.action == "takeoff":
        route = navigator.route_from(
            max(navigator.now, navigator.spun_up), measured_flat(state, False)
        )
        route.take_off().hover("took off")
        # The mode begins at once, though the climb waits for the rotors.
        route.legs[0] = route.legs[0]._replace(begins=navigator.now)
        return route
    if request.action == "hover":
        return navigator.way_out(state, Response.HOVER, "hover requested")
    if request.action == "land":
        return navigator.way_out(state, Response.LAND, "landing requested")
    if request.action == "go-to":
        goal, heading = request.position, request.heading
        if not math.dist(goal, state.position) < _FURTHEST_GOAL or math.isinf(heading):
            raise Refusal(f"the goal must be finite and within {_FURTHEST_GOAL:g} m")
        return navigator.route_onward(state, goal[2]).go_to(goal, heading).hover("at the goal")
    assert plan is not None
    check_follow(request, plan, navigator)
    route = navigator.route_onward(state, float(plan.trajectory.bounds()[0][2]))
    # The start time is on the stamps' clock, which may have wrapped since the flight began.
    slip = state.time - state.stamp
    start_time = request.start_time + (slip if abs(slip) > 0.1 else 0.0)
    route.follow(plan, start_time, may_jump=math.isnan(navigator.ground))
    navigator.track_start = next(leg.begins for leg in route.legs if leg.mode == Mode.TRACK)
    navigator.track_duration = plan.duration
    return route.hover("the trajectory has ended")


def check_follow(request: Request, plan: Plan, navigator: Navigator) -> None:
    """Raise `Refusal` for what is wrong with a `follow`, wherever the vehicle may be."""
    if math.isinf(request.start_time):
        raise Refusal("the start time must be finite")
    if (fence := Fence.of(navigator.config)) and (problem := fence.plan_problem(plan)):
        raise Refusal(f"{plan.trajectory.name} cannot be flown: {problem}")
