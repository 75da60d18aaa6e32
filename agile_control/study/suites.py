"""Which flights make up each suite."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from agile_control.config.schema import Config
from agile_control.config.text import suggestion
from agile_control.errors import InputError
from agile_control.reference.builtin.tracks import TRACKS
from agile_control.study import published
from agile_control.study.conditions import all_conditions, paper_conditions
from agile_control.study.protocol import HOVER, Trial

SEEDS = 5
SWEEP_EVERY = 7  # shares no factor with the grid of ellipses, so it takes some of each kind
UNLIMITED = 10.0  # times `thrust_max`, far over what any of the ellipses needs
OWN = "own trajectories"
REFERENCES = {
    "feasible ellipses": published.ellipses(True),
    "infeasible ellipses": published.ellipses(False),
    "all ellipses": list(published.ELLIPSES),
    "feasible tracks": [f"track:{name}" for name in TRACKS if TRACKS[name].feasible],
    "infeasible tracks": [f"track:{name}" for name in TRACKS if not TRACKS[name].feasible],
    HOVER: [HOVER],
    OWN: ["track:lemniscate-a"],  # unless the user names some
}
RATIOS = {"nmpc": (0.1, 0.3, 3, 10, 100), "dfbc": (0.5, 0.75, 1.5, 2, 3)}  # of weight; frequency
# For each thing swept, the power of the ratio that multiplies each key, by axis where they differ.
SWEEPS: dict[str, dict[str, dict[str, Any]]] = {
    "nmpc": {
        "position": {"nmpc.weights.position": 1},
        "velocity": {"nmpc.weights.velocity": 1},
        "tilt": {"nmpc.weights.attitude": (1, 1, 0)},
        "heading": {"nmpc.weights.attitude": (0, 0, 1)},
        "body-rate": {"nmpc.weights.body_rate": 1},
        "thrust": {"nmpc.weights.thrust": 1},
    },
    "dfbc": {
        "position": {"dfbc.position_gain": 2, "dfbc.velocity_gain": 1},
        "tilt": {"dfbc.tilt_gain": 2, "dfbc.rate_gain": (1, 1, 0)},
        "heading": {"dfbc.yaw_gain": 2, "dfbc.rate_gain": (0, 0, 1)},
    },
}


@dataclass(frozen=True)
class Case:
    """The flights behind one row. `condition` is what is wrong, then `/` and what was changed."""

    config: Config  # without the condition, which not every vehicle could survive
    condition: str
    references: str = "feasible ellipses"
    seeds: int = 1
    every: int = 1
    suite: str = ""
    trials: tuple[Trial, ...] = ()

    @property
    def names(self) -> list[str]:
        """By which `--condition` chooses it."""
        return [*self.condition.split("/"), self.condition]


@dataclass(frozen=True)
class Setup:
    """What the user chose. `paper` is their configuration on the `paper` preset."""

    config: Config
    paper: Config
    controllers: Sequence[str] = ("nmpc", "dfbc")
    inner_loops: Sequence[str] = ()
    conditions: Sequence[str] = ()
    every: int | None = None
    seed: int = 0
    trajectories: Sequence[str] = ()  # of `compare`, and in place of the tracks of `lab`
    seeds: int | None = None
    world: str = "lab"  # of `compare`, unless it is given conditions

    def methods(self, *inner_loops: str, base: Config | None = None) -> Iterator[Config]:
        """Each chosen controller on each inner loop: the user's, else these, else the file's."""
        base = base or self.config
        chosen = self.inner_loops or inner_loops or [base.inner_loop]
        # A board that takes body rates replaces them all alike.
        for inner_loop in chosen[:1] if base.link.takes_rates else chosen:
            for controller in self.controllers:
                yield base.updated({"controller": controller, "inner_loop": inner_loop})


def cases_for(suites: Sequence[str], setup: Setup) -> list[Case]:
    """The cases of these suites, narrowed to the chosen conditions, and with their trials."""
    cases = [replace(case, suite=suite) for suite in suites for case in SUITES[suite](setup)]
    known = {name for case in cases for name in case.names}
    for name in setup.conditions:
        if name not in known:
            wholes = ", ".join(dict.fromkeys(case.names[0] for case in cases))
            hint = suggestion(name, known)
            raise InputError(f"--condition {name}: not in {' or '.join(suites)} ({wholes}){hint}")
    chosen = set(setup.conditions or known)
    cases = [case for case in cases if chosen.intersection(case.names)]
    return [replace(case, trials=tuple(_trials(case, setup))) for case in cases]


def _trials(case: Case, setup: Setup) -> Iterator[Trial]:
    name = case.names[0].removesuffix("-infeasible").replace("infeasible", "baseline")
    overrides, faults, state, start = all_conditions(case.config.plant_vehicle())[name]
    try:
        config = case.config.updated(overrides)
    except InputError as error:
        raise InputError(
            f"this vehicle cannot be studied under {case.condition}: {error}."
            " Choose the other conditions with --condition."
        ) from None
    count = setup.seeds if setup.seeds and case.seeds > 1 else case.seeds
    builds = dict.fromkeys(range(setup.seed, setup.seed + count), config)
    # Another vehicle for each seed, unless the file holds the calibration of one.
    if name == "lab" and not any(config.estimator.imu_position + config.estimator.marker_position):
        first = config.simulation.lab.build
        builds = {seed: config.updated({"simulation.lab.build": first + seed}) for seed in builds}
    own = setup.trajectories if case.references == OWN else ()
    for trajectory in (own or REFERENCES[case.references])[:: setup.every or case.every]:
        for seed, built in builds.items():
            yield Trial(built, trajectory, faults, state, seed, start, "calibrated" in case.names)


def _plain(*pairs: tuple[str, str], seeds: int = 1) -> Callable[[Setup], list[Case]]:
    """The suite that flies each method under these conditions, each on its references."""
    return lambda setup: [Case(one, *pair, seeds) for one in setup.methods() for pair in pairs]


def _compare(setup: Setup) -> Iterator[Case]:
    for name, condition in all_conditions(setup.config.vehicle).items():
        # With the true state there is no noise, and every seed would fly the same flight.
        seeds = SEEDS if condition.state == "ekf" else 1
        if setup.conditions or name == setup.world:
            yield from (Case(config, name, OWN, seeds) for config in setup.methods())


def _robustness(setup: Setup) -> Iterator[Case]:
    for name in paper_conditions(setup.config.vehicle):
        yield from (Case(config, name) for config in setup.methods("indi", "none"))


def _ablations(setup: Setup) -> Iterator[Case]:
    # The paper removed the first three in real flight, to which `realistic` comes nearest.
    for name, references in (("baseline", "feasible ellipses"), ("realistic", "feasible tracks")):
        for config in setup.methods("indi", "none", "pid"):
            if (config.controller, config.inner_loop) != ("dfbc", "pid") or setup.inner_loops:
                yield Case(config, name, references)
        for config in setup.methods():
            dragless = config.updated({"control.drag_model": False})
            yield Case(dragless, f"{name}/no-drag-model", references)
    hard = partial(Case, references="infeasible ellipses")
    for config in setup.methods():
        yield hard(config, "infeasible")
        if config.controller == "dfbc":
            geometric = config.updated({"dfbc.attitude": "geometric"})
            yield hard(geometric, "infeasible/geometric-attitude")
            inverse = config.updated({"dfbc.allocation": "inverse"})
            yield hard(inverse, "infeasible/direct-inversion")


def _gains(setup: Setup) -> Iterator[Case]:
    def retuned(config: Config, name: str, ratio: float, condition: str) -> Case:
        changes = {
            key: np.multiply(attrgetter(key)(config), np.float_power(ratio, power))
            for key, power in SWEEPS[config.controller][name].items()
        }
        return Case(config.updated(changes), condition, every=SWEEP_EVERY)

    for config in setup.methods():
        if config.controller not in SWEEPS:
            raise InputError("the `gains` suite sweeps the gains of nmpc and dfbc only")
        for name in SWEEPS[config.controller]:
            for ratio in RATIOS[config.controller]:
                yield retuned(config, name, ratio, f"baseline/{name}*{ratio:g}")
        # An NMPC's position bandwidth goes with about the fourth root of its weight.
        step = math.sqrt(2) ** (4 if config.controller == "nmpc" else 1)
        for name in ("baseline", "latency10", "latency30", "latency50"):
            for level, ratio in (("", 1), ("/low-gain", 1 / step), ("/high-gain", step)):
                yield retuned(config, "position", ratio, name + level)


def _lab(setup: Setup) -> Iterator[Case]:
    variants = {"unpacked": setup.config, "calibrated": setup.config, "paper-preset": setup.paper}
    references = OWN if setup.trajectories else "feasible tracks"
    for variant, base in variants.items():
        for config in setup.methods(base=base):
            yield Case(config, f"lab/{variant}", references, SEEDS)
    for config in () if setup.trajectories else setup.methods():
        yield Case(config, "lab-infeasible", "infeasible tracks", SEEDS)


def _switches(setup: Setup) -> Iterator[Case]:
    for config in setup.methods():
        variants = {"": config}
        for switch, on in config.features:
            if config.controller == "nmpc" or not switch.startswith("nmpc"):
                name = f"/{'without' if on else 'with'}-{switch.replace('_', '-')}"
                variants[name] = config.updated({f"features.{switch}": not on})
        for name, variant in variants.items():
            for condition in ("baseline", "mass+30", "force10", "latency50"):
                yield Case(variant, condition + name, every=SWEEP_EVERY)
            yield Case(variant, f"infeasible{name}", "infeasible ellipses", every=SWEEP_EVERY)
            yield Case(variant, f"realistic{name}", "feasible tracks", every=2)


def _hover(setup: Setup) -> Iterator[Case]:
    for variant, base in (("", setup.config), ("/paper-preset", setup.paper)):
        for config in setup.methods(base=base):
            for name in ("calm", "realistic"):
                yield Case(config, name + variant, HOVER, SEEDS)


def _feasibility(setup: Setup) -> Iterator[Case]:
    """The paper's method: its NMPC flies with no upper thrust limit, and the peak decides."""
    most = {"thrust_max": UNLIMITED * setup.paper.vehicle.thrust_max}
    changes = {"controller": "nmpc", "inner_loop": "indi", "vehicle": most, "plant": most}
    yield Case(setup.paper.updated(changes), "baseline/no-thrust-limit", "all ellipses")


SUITES: dict[str, Callable[[Setup], Iterable[Case]]] = {
    "compare": _compare,
    "feasible": _plain(("baseline", "feasible ellipses")),
    "infeasible": _plain(("infeasible", "infeasible ellipses")),
    "feasibility": _feasibility,
    "robustness": _robustness,
    "ablations": _ablations,
    "gains": _gains,
    "tracks": _plain(("baseline", "feasible tracks"), ("infeasible", "infeasible tracks")),
    "realistic": _plain(
        ("realistic", "feasible tracks"), ("realistic-infeasible", "infeasible tracks"), seeds=SEEDS
    ),
    "lab": _lab,
    "switches": _switches,
    "hover": _hover,
}
