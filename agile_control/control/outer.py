"""The outer loop: the observers, then the controller, with DFBC standing by for any other."""

from collections.abc import Sequence

import numpy as np

from agile_control.config.schema import Config
from agile_control.control.controller import Controller, ControllerFailure
from agile_control.control.dfbc import Dfbc
from agile_control.control.estimate import Estimate, Observers
from agile_control.control.external import ExternalCommand, Trim
from agile_control.control.fallback import Fallback
from agile_control.control.nmpc import SOLVER_FAILED, Nmpc
from agile_control.control.plan import Segment
from agile_control.control.rates import RateSetPoint
from agile_control.control.reference import Reference
from agile_control.control.three_rotors import ThreeRotors, lost_rotor
from agile_control.control.users import UsersController
from agile_control.core.messages import Array, State, ThrustCommand
from agile_control.reference.trajectory import FLAT

_SUSPECT = 0.6  # of the thrust; a lost rotor leaves less, so a sound flight spares itself the look


class OuterLoop:
    """Turns each state into rotor thrusts that follow the plans."""

    def __init__(self, config: Config) -> None:
        self._observers, self._reference = Observers(config), Reference()
        self.estimate = Estimate()  # that of the last step
        self.lost_rotor = 0  # its number, from when it is found until the next flight
        self.fallback: Fallback | None = None
        self.nmpc: Nmpc | None = None
        self._users: UsersController | None = None
        self._past_failures = self._past_limited = 0
        self._config, self._dfbc = config, Dfbc(config)
        self.configure(config)

    def configure(self, config: Config) -> None:
        """Take new gains, a new vehicle or another controller. What was learnt is kept."""
        self._controller = self._controller_for(config)
        self._config = config
        self._dfbc.configure(config)
        self._observers.configure(config)
        self._rates = (
            RateSetPoint(config) if config.inner_loop == "pid" or config.link.takes_rates else None
        )
        self._trim, self._three_rotors = Trim(config), ThreeRotors(config)
        self._may_spin = config.safety.protection and not self._rates
        if not config.features.disturbance_observer:
            self._reference.forget_shortfall()

    def step(
        self,
        state: State,
        command: ThrustCommand,
        airborne: bool,
        external: ExternalCommand | None = None,
    ) -> None:
        """Fill in `command`, from our controller or else from an `external` one's command."""
        reference = self._reference
        self._observers.planned = reference.row
        self.estimate = estimate = self._observers.update(state, airborne)
        reference.move_to(state.valid_at + self._observers.delay)
        if estimate.is_observed:
            reference.derate(estimate)
            if estimate.thrust_share < _SUSPECT and self._may_spin and not self.lost_rotor:
                self.lost_rotor = lost_rotor(estimate.belief)
        thrusts: Array | None
        if self.lost_rotor:
            thrusts = self._three_rotors.update(estimate, reference, self.lost_rotor)
        elif external is None:
            thrusts = self._controller.update(estimate, reference)
        else:
            thrusts = self._trim.thrusts(external, estimate)

        command.external_force[...] = estimate.force
        command.inertia_factors[...] = estimate.inertia_factors
        command.thrust_share = 0.0 if self.lost_rotor else estimate.thrust_share
        is_chosen = not (external or self.lost_rotor)
        command.fallback = bool(self.fallback and self.fallback.is_backing_up and is_chosen)
        command.solve_time = self.nmpc.solve_time if self.nmpc and is_chosen else 0.0
        if thrusts is not None:
            self._observers.on_command(thrusts)
            # INDI must know which torque these thrusts already allow for.
            command.thrusts[...], command.external_torque[...] = thrusts, estimate.torque
            theirs = external or (None if command.fallback else self._users)
            if theirs and theirs.body_rate is not None:
                command.body_rate[:] = theirs.body_rate
            elif self._rates:
                command.body_rate[:] = self._rates.for_thrusts(thrusts, estimate)
            if self._rates:
                self._observers.set_point[...] = command.body_rate

    def follow(self, segments: Sequence[Segment]) -> None:
        """Replace the plans."""
        self._reference.follow(segments)

    def reset(self) -> None:
        """Forget the last flight."""
        self.lost_rotor = self._three_rotors.is_stopped[0] = 0
        self._observers.reset()
        self._reference.forget_shortfall()
        self._controller.reset()

    def inherit(self, inertia_factors: Array) -> None:
        """Start from what the controller that has been flying found."""
        if np.all((inertia_factors > 0) & (inertia_factors < np.inf)):
            self._observers.inherited = inertia_factors.copy()

    def report_overrun(self) -> None:
        """The last answer came too late, which counts as a failure."""
        if self._users:
            self.relieve_user("overran realtime.solve_deadline")
        elif self.fallback:
            self.fallback.fail(ControllerFailure(SOLVER_FAILED))

    def report_delay(self, delay: float) -> None:
        """The stack has measured its own share [s] of the command delay."""
        self._observers.allow_for(delay)

    def relieve_user(self, why: str) -> None:
        """If a user's controller is flying, DFBC takes over from it."""
        if self._users and self.fallback and not self.fallback.is_backing_up:
            self.fallback.fail(self._users.failure(why))

    @property
    def row(self) -> Array:
        """Of the plan, at the last state. The controllers are ahead of that by the delay."""
        return self._reference.row_at(-self._observers.delay)

    @property
    def reference(self) -> Array:
        """The flat outputs in `row`. While there are no plans, what is written to them holds."""
        return self._reference.row[: FLAT.size]

    @property
    def own_delay(self) -> float:
        """The last that was reported [s]."""
        return self._observers.own_delay

    @property
    def solver_failures(self) -> int:
        """How often a controller has failed or overrun."""
        return self._past_failures + (self.fallback.failures if self.fallback else 0)

    @property
    def solves_at_limit(self) -> int:
        """How many NMPC solves have stopped at `nmpc.iterations`."""
        return self._past_limited + (self.nmpc.solves_at_limit if self.nmpc else 0)

    @property
    def failure(self) -> str:
        """The last failure in words."""
        return (self.fallback and self.fallback.reason) or SOLVER_FAILED

    @property
    def prediction(self) -> Array:
        """The positions that the NMPC expects [m], one a row; none with another controller."""
        return self.nmpc.prediction if self.nmpc else np.zeros((0, 3))

    def _controller_for(self, config: Config) -> Controller:
        """Nothing changes if a user's class refuses the configuration."""
        old, hover, dfbc = self._config, config.vehicle.hover_thrust, self._dfbc
        if self._users and (config.controller, config.vehicle) == (old.controller, old.vehicle):
            # It keeps its memory, and its failure, through a change of our gains.
            assert self.fallback is not None
            return self.fallback
        if self.nmpc and config.controller == "nmpc" and self.nmpc.retune(config):
            assert self.fallback is not None
            return self.fallback
        users = nmpc = fallback = None
        if config.controller == "nmpc":
            nmpc = Nmpc(config)
            fallback = Fallback(nmpc, dfbc if config.features.nmpc_safeguards else None, hover)
        elif config.controller != "dfbc":
            users = UsersController(config)
            fallback = Fallback(users, dfbc, hover)
        self._past_failures, self._past_limited = self.solver_failures, self.solves_at_limit
        self._users, self.nmpc, self.fallback = users, nmpc, fallback
        return fallback or dfbc
