"""The NMPC's nodes: where they lie in time, and what the solver is told of each."""

import numpy as np

from agile_control.config.control import NmpcConfig
from agile_control.config.schema import Config
from agile_control.control import derating
from agile_control.control.nmpc import problem
from agile_control.control.plan import ROW, Preview
from agile_control.control.reference import Reference
from agile_control.core.codegen import Kernel
from agile_control.core.messages import Array
from agile_control.core.model.belief import BELIEF, STATE
from agile_control.core.model.vehicle import VEHICLE, pack
from agile_control.reference.flatness import keep_sign

RESTART_TIME = 0.3  # s in which a first guess joins the reference
CAUTION = 0.6  # of DFBC's derating; the horizon copes with the rest


def node_times(settings: NmpcConfig) -> Array:
    """Seconds from now of each node: steps that grow evenly from the first."""
    first = min(settings.first_step, settings.horizon / settings.steps)
    steps = np.linspace(first, 2 * settings.horizon / settings.steps - first, settings.steps)
    return np.concatenate([[0.0], np.cumsum(steps)])


class Horizon:
    """Nodes are rows of a state and an input, with thrusts over the vehicle's mass."""

    def __init__(self, config: Config) -> None:
        posed = problem.pose(config.features.motor_lag_compensation)
        self.times = times = node_times(config.nmpc)
        beyond = np.append(times, 2 * times[-1] - times[-2])
        self._lengths = np.diff(beyond)
        self._planned, self._weaker = Preview(beyond, ROW.size), Preview(times, derating.COLUMNS)
        count, states = len(times), posed.stage.nnz_in("x")
        self._rows = np.zeros((count + 1, ROW.size))
        kernel = Kernel(derating.blend(), count, row=np.zeros((count, derating.COLUMNS)))
        self._derated = kernel.taking("row", "shortfall", "caution")
        self._shared = shared = {
            "row": self._rows[:-1],
            "next_row": self._rows[1:],
            "offsets": kernel["offsets"],
            "nominal": VEHICLE.pack(),
            "belief": BELIEF.pack(),
            "settings": problem.SETTINGS.pack(),
        }
        self._aims = Kernel(posed.aim, count, **shared).taking(giving="node")
        columns = {"ends": 2 * (states + 4), "share": 1, "costate": states}
        tables = {name: np.zeros((count, size)) for name, size in columns.items()}
        kernel = Kernel(posed.set_up, count, **shared, **tables, dt=self._lengths[:, None])
        self._set_up = kernel.taking(*columns, giving="guess p")
        nodes = np.zeros((count, states + 4))
        kernel = Kernel(posed.plausible, count, node=nodes, settings=shared["settings"])
        self._plausible = kernel.taking("node", giving="verdict")
        self._start = Kernel(posed.start).taking("state", "ends", "share", giving="start")
        self._neighbours = np.array([[node, node + 1] for node in range(count - 1)])
        self.configure(config)

    def configure(self, config: Config) -> None:
        """Take new weights and limits."""
        self._shared["nominal"][...] = pack(config.modelled_vehicle())
        self._shared["settings"][...] = problem.settings_of(config)

    def look_ahead(self, reference: Reference, time: float, belief: Array) -> None:
        """Take the plans from this time [s] on, and the vehicle as it is believed to be."""
        self._rows[...] = self._planned.rows(reference.timeline, time)
        self._shared["belief"][...] = belief
        if reference.shortfall:
            self._derated(self._weaker.rows(reference.derated, time), reference.shortfall, CAUTION)
        else:
            self._shared["offsets"].fill(0.0)

    def first_guess(self, state: Array) -> Array:
        """Nodes that lead from a state to the plan."""
        nodes: Array = self._aims()
        attitudes = np.vstack([state[STATE.attitude], nodes[:, STATE.attitude]])
        keep_sign(attitudes)
        nodes[:, STATE.attitude] = attitudes[1:] / np.linalg.norm(attitudes[1:], axis=1)[:, None]
        fading = np.exp(-self.times / RESTART_TIME)[:, None]
        nodes[:, :-4] += fading * (state - nodes[0, :-4])
        return nodes

    def set_up(
        self, nodes: Array, elapsed: float, costates: Array, state: Array | None
    ) -> tuple[Array, Array]:
        """The guess and the parameters, from nodes that are `elapsed` [s] old, and a first state.

        The final interval is extrapolated.
        """
        later = self.times + elapsed
        steps = self.times[1:-1].searchsorted(later, "right")
        shares = (later - self.times[steps]) / self._lengths[steps]
        ends = nodes.take(self._neighbours.take(steps, 0), 0)
        if state is not None:
            ends[0, :, :-4] = state
        guess, parameters = self._set_up(ends.reshape(len(ends), -1), shares[:, None], costates)
        return guess, parameters

    def start(self, state: Array, guess: Array, late: float) -> Array:
        """A state that holds `late` [s] after the guess begins, moved back along it."""
        start: Array = self._start(state, guess[:2].ravel(), late / self._lengths.item(0))
        return start

    def is_plausible(self, nodes: Array) -> bool:
        """Whether a solution can be believed."""
        return 0.0 not in self._plausible(nodes).ravel().tolist()
