"""Which flights make up each suite."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from agile_control.config.schema import Config
from agile_control.config.text import suggestion
from agile_control.errors import InputError
from agile_control.reference.builtin.tracks import TRACKS
from agile_control.study import published
from agile_control.study.conditions import IDEAL, LAB, Condition, paper_conditions, realistic
from agile_control.study.protocol import HOVER, Trial

SEEDS = 5
OWN = "own trajectories"
USUAL_LAP = "track:lemniscate-a"
SWEEP_EVERY = 7  # shares no factor with the grid of ellipses, so it takes some of each kind
UNLIMITED = 10.0  # times `thrust_max`, far over what any of the ellipses needs
WEIGHT_RATIOS = (0.1, 0.3, 3, 10, 100)
FREQUENCY_RATIOS = (0.5, 0.75, 1.5, 2, 3)
SWITCH_CONDITIONS = ("baseline", "mass+30", "force10", "latency50")


@dataclass(frozen=True)
class Case:
    """The flights behind one row. `condition` is what is wrong, then `/` and what was changed."""

    suite: str
    condition: str
    references: str
    config: Config
    trials: tuple[Trial, ...]


@dataclass(frozen=True)
class Setup:
    """What the user chose. `paper` is their configuration on the `paper` preset.

    `trajectories` are what `compare` flies, and replace the tracks of the `lab` suite.
    """

    config: Config
    paper: Config
    controllers: Sequence[str] = ("nmpc", "dfbc")
    inner_loops: Sequence[str] = ()
    conditions: Sequence[str] = ()
    every: int | None = None
    seed: int = 0
    trajectories: Sequence[str] = ()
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
    """The cases of these suites, narrowed to the chosen conditions."""
    drafts = [(suite, draft) for suite in suites for draft in SUITES[suite](setup)]
    known = dict.fromkeys(name for _, draft in drafts for name in draft.names)
    for name in setup.conditions:
        if name not in known:
            wholes = dict.fromkeys(draft.names[0] for _, draft in drafts)
            raise InputError(
                f"--condition {name}: not in {' or '.join(suites)} ({', '.join(wholes)})"
                f"{suggestion(name, list(known))}"
            )
    chosen = set(setup.conditions or known)
    return [_case(suite, draft, setup) for suite, draft in drafts if chosen & set(draft.names)]


@dataclass(frozen=True)
class _Draft:
    """A case before its condition is applied, which not every vehicle could survive."""

    config: Config
    name: str
    references: str = "feasible ellipses"
    seeds: int = 1
    every: int = 1

    @property
    def names(self) -> list[str]:
        return [*self.name.split("/"), self.name]


def _conditions(config: Config) -> dict[str, Condition]:
    plant = config.plant_vehicle()
    noisy = {"realistic": realistic(plant), "calm": realistic(plant, wind=False)}
    return {"lab": LAB, "ideal": IDEAL} | noisy | paper_conditions(plant)


def _case(suite: str, draft: _Draft, setup: Setup) -> Case:
    conditions = _conditions(draft.config) | {"infeasible": Condition()}
    condition = conditions[draft.names[0].removesuffix("-infeasible")]
    try:
        config = draft.config.updated(condition.overrides)
    except InputError as error:
        raise InputError(
            f"this vehicle cannot be studied under {draft.name}: {error}."
            " Choose the other conditions with --condition."
        ) from None
    count = setup.seeds if setup.seeds and draft.seeds > 1 else draft.seeds
    seeds = range(setup.seed, setup.seed + count)
    builds = {seed: _built(config, seed) if condition is LAB else config for seed in seeds}
    trajectories = _listed(draft.references, setup)
    fitted = "calibrated" in draft.names
    trials = tuple(
        Trial(built, trajectory, condition.faults, condition.state, seed, condition.start, fitted)
        for trajectory in trajectories[:: setup.every or draft.every]
        for seed, built in builds.items()
    )
    return Case(suite, draft.name, draft.references, config, trials)


def _built(config: Config, seed: int) -> Config:
    """Another vehicle for each seed, unless the file holds the calibration of one."""
    if any((*config.estimator.imu_position, *config.estimator.marker_position)):
        return config
    return config.updated({"simulation.lab.build": config.simulation.lab.build + seed})


def _listed(name: str, setup: Setup) -> Sequence[str]:
    if name == OWN:
        return setup.trajectories or [USUAL_LAP]
    if name.endswith("tracks"):
        feasible = name == "feasible tracks"
        return [f"track:{key}" for key, track in TRACKS.items() if track.feasible == feasible]
    if name == "all ellipses":
        return list(published.ELLIPSES)
    return [HOVER] if name == HOVER else published.ellipses(name == "feasible ellipses")


def _plain(*cases: tuple[str, str], seeds: int = 1) -> Callable[[Setup], Iterator[_Draft]]:
    """The suite that flies each method under these conditions, each on its references."""
    return lambda setup: (
        _Draft(config, *case, seeds) for config in setup.methods() for case in cases
    )


def _compare(setup: Setup) -> Iterator[_Draft]:
    for name, condition in _conditions(setup.config).items():
        # With the true state there is no noise, and every seed would fly the same flight.
        seeds = SEEDS if condition.state == "ekf" else 1
        for config in setup.methods() if setup.conditions or name == setup.world else ():
            yield _Draft(config, name, OWN, seeds)


def _robustness(setup: Setup) -> Iterator[_Draft]:
    for name in paper_conditions(setup.config.vehicle):
        for config in setup.methods("indi", "none"):
            yield _Draft(config, name)


def _ablations(setup: Setup) -> Iterator[_Draft]:
    # The paper removed the first three in real flight, to which `realistic` comes nearest.
    for name, references in (("baseline", "feasible ellipses"), ("realistic", "feasible tracks")):
        for config in setup.methods("indi", "none", "pid"):
            if (config.controller, config.inner_loop) != ("dfbc", "pid") or setup.inner_loops:
                yield _Draft(config, name, references)
        for config in setup.methods():
            dragless = config.updated({"control.drag_model": False})
            yield _Draft(dragless, f"{name}/no-drag-model", references)
    for config in setup.methods():
        yield _Draft(config, "infeasible", "infeasible ellipses")
        for name, change in (
            ("geometric-attitude", {"dfbc.attitude": "geometric"}),
            ("direct-inversion", {"dfbc.allocation": "inverse"}),
        ):
            if config.controller == "dfbc":
                yield _Draft(config.updated(change), f"infeasible/{name}", "infeasible ellipses")


def _gains(setup: Setup) -> Iterator[_Draft]:
    thinned = partial(_Draft, every=SWEEP_EVERY)
    for config in setup.methods():
        if config.controller not in ("nmpc", "dfbc"):
            raise InputError("the `gains` suite sweeps the gains of nmpc and dfbc only")
        nmpc = config.controller == "nmpc"
        gains = _NMPC_WEIGHTS if nmpc else _DFBC_FREQUENCIES
        for name in gains:
            for ratio in WEIGHT_RATIOS if nmpc else FREQUENCY_RATIOS:
                yield thinned(_retuned(config, gains[name], ratio), f"baseline/{name}*{ratio:g}")
        # An NMPC's position bandwidth goes with about the fourth root of its weight.
        step = math.sqrt(2) ** (4 if nmpc else 1)
        for name in ("baseline", "latency10", "latency30", "latency50"):
            yield thinned(config, name)
            for level, ratio in (("low-gain", 1 / step), ("high-gain", step)):
                yield thinned(_retuned(config, gains["position"], ratio), f"{name}/{level}")


# For each thing swept, the power of the ratio that multiplies each key, by axis where they differ.
_NMPC_WEIGHTS: dict[str, dict[str, Any]] = {
    "position": {"nmpc.weights.position": 1},
    "velocity": {"nmpc.weights.velocity": 1},
    "tilt": {"nmpc.weights.attitude": (1, 1, 0)},
    "heading": {"nmpc.weights.attitude": (0, 0, 1)},
    "body-rate": {"nmpc.weights.body_rate": 1},
    "thrust": {"nmpc.weights.thrust": 1},
}
_DFBC_FREQUENCIES: dict[str, dict[str, Any]] = {
    "position": {"dfbc.position_gain": 2, "dfbc.velocity_gain": 1},
    "tilt": {"dfbc.tilt_gain": 2, "dfbc.rate_gain": (1, 1, 0)},
    "heading": {"dfbc.yaw_gain": 2, "dfbc.rate_gain": (0, 0, 1)},
}


def _retuned(config: Config, powers: dict[str, Any], ratio: float) -> Config:
    changes = {}
    for key, power in powers.items():
        value = attrgetter(key)(config)
        changes[key] = np.multiply(value, np.float_power(ratio, power)).tolist()
    return config.updated(changes)


def _lab(setup: Setup) -> Iterator[_Draft]:
    variants = {"unpacked": setup.config, "calibrated": setup.config, "paper-preset": setup.paper}
    for variant, base in variants.items():
        for config in setup.methods(base=base):
            references = OWN if setup.trajectories else "feasible tracks"
            yield _Draft(config, f"lab/{variant}", references, SEEDS)
    for config in () if setup.trajectories else setup.methods():
        yield _Draft(config, "lab-infeasible", "infeasible tracks", SEEDS)


def _switches(setup: Setup) -> Iterator[_Draft]:
    thinned = partial(_Draft, every=SWEEP_EVERY)
    for config in setup.methods():
        variants = {"": config}
        for switch, on in config.features.model_dump().items():
            if config.controller == "nmpc" or not switch.startswith("nmpc"):
                name = f"/{'without' if on else 'with'}-{switch.replace('_', '-')}"
                variants[name] = config.updated({f"features.{switch}": not on})
        for name, variant in variants.items():
            for condition in SWITCH_CONDITIONS:
                yield thinned(variant, condition + name)
            yield thinned(variant, f"infeasible{name}", "infeasible ellipses")
            yield _Draft(variant, f"realistic{name}", "feasible tracks", every=2)


def _hover(setup: Setup) -> Iterator[_Draft]:
    for variant, base in (("", setup.config), ("/paper-preset", setup.paper)):
        for config in setup.methods(base=base):
            for name in ("calm", "realistic"):
                yield _Draft(config, name + variant, HOVER, SEEDS)


def _feasibility(setup: Setup) -> Iterator[_Draft]:
    """The paper's method: its NMPC flies with no upper thrust limit, and the peak decides."""
    paper = setup.paper
    limits = {
        "vehicle.thrust_max": UNLIMITED * paper.vehicle.thrust_max,
        "plant.thrust_max": UNLIMITED * paper.vehicle.thrust_max,
    }
    config = paper.updated({"controller": "nmpc", "inner_loop": "indi", **limits})
    yield _Draft(config, "baseline/no-thrust-limit", "all ellipses")


SUITES: dict[str, Callable[[Setup], Iterator[_Draft]]] = {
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
