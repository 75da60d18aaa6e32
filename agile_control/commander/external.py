"""Lending the vehicle to a controller in another node, and taking it back."""

import math

import numpy as np

from agile_control.commander.fence import Fence
from agile_control.commander.modes import Refusal
from agile_control.commander.navigator import Navigator
from agile_control.commander.route import measured_flat
from agile_control.control.external import FASTEST, ExternalCommand
from agile_control.core.messages import Array, State
from agile_control.core.messages.request import Request
from agile_control.core.messages.status import Mode, Response
from agile_control.reference.trajectory import FLAT


class External:
    """Keeps the newest `command`. There is no plan meanwhile, so the floor needs a guard too."""

    def __init__(self, navigator: Navigator) -> None:
        self.command: ExternalCommand | None = None
        self._navigator = navigator
        self._heard = -math.inf
        self._floor: Fence | None = None

    def take(self, request: Request) -> None:
        """Fly this command from the next state on."""
        navigator = self._navigator
        if np.isfinite(request.thrusts).all():
            command = ExternalCommand(request.thrusts.copy(), None)
        elif math.isfinite(request.collective) and math.hypot(*request.body_rate) < FASTEST:
            command = ExternalCommand(np.full(4, request.collective / 4), request.body_rate.copy())
        else:
            raise Refusal("it needs four finite thrusts, or a finite collective and body rates")
        self.command, self._heard = command, navigator.now
        if navigator.mode != Mode.EXTERNAL:
            navigator.fly_without_route(Mode.EXTERNAL, "another controller is flying")
            # A fence leaves a bottom at z = 0 to the floor, so this one is just above.
            low = [-math.inf, -math.inf, 1e-6]
            is_floored = not math.isnan(navigator.ground)
            self._floor = Fence(navigator.config, low, [math.inf] * 3) if is_floored else None

    def step(self, state: State) -> Array:
        """Take the vehicle back if need be. Returns its flat output, in a plan's place."""
        navigator, flat = self._navigator, measured_flat(state)
        motion = flat[FLAT.span("position", "jerk")].tolist()
        if navigator.now - self._heard > navigator.config.safety.command_timeout:
            navigator.take_over(state, Response.HOVER, "the other controller has fallen silent")
        elif self._floor and self._floor.room_to_brake(motion)[0] < 0:
            reason = "the other controller is diving at the floor"
            navigator.take_over(state, Response.HOVER, reason)
        return flat
