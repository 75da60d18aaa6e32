"""The least time in which a `lab` vehicle could fly a track: the planner on the plant's equations.

It has the plant's air and unequal rotors, no margin, and grazes the frames. Its motors brake as
quickly as they spin up and its battery never sags, so it errs on the quick side.
"""

from functools import cache

import casadi
import numpy as np
from casadi import SX, vertcat

from agile_control.config import Config
from agile_control.core.codegen import Kernel, function, symbols
from agile_control.core.messages import Array
from agile_control.core.model import quaternion
from agile_control.core.model.belief import STATE
from agile_control.core.model.vehicle import VEHICLE, Vehicle
from agile_control.racing.course import Course
from agile_control.racing.mesh import mesh_along
from agile_control.racing.model import LEAST_THRUST, NODE, STAGE
from agile_control.racing.solver import Solver
from agile_control.reference import Trajectory, planned
from agile_control.sim import effects
from agile_control.sim.effects import air
from agile_control.sim.effects.situation import AIR, ROTORS
from agile_control.sim.lab.build import make_plant
from agile_control.sim.plant import BODY, body_function

STEP, ITERATIONS, TOLERANCE = 0.025, 60, 3e-4  # as on the planner's finest mesh


@cache
def _motion() -> casadi.Function:
    given = symbols(node=NODE.size, step=1, vehicle=VEHICLE.size, rotors=ROTORS.size, air=AIR.size)
    node, vehicle = NODE.split(given["node"]), Vehicle(given["vehicle"])
    node["attitude"] = quaternion.normalised(node["attitude"])
    thrusts = casadi.fmax(node["thrusts"], LEAST_THRUST / 2) * vehicle.thrust_max
    slope = body_function(effects.LAB)(
        body=BODY.join(**{name: node[name] for name in BODY.sizes}),
        rotor_speeds=casadi.sqrt(thrusts / vehicle.thrust_coefficient),
        **{name: given[name] for name in ("vehicle", "rotors", "air")},
    )["slope"]
    rate = STATE.join(**BODY.split(slope * given["step"] * node["stretch"]), thrusts=node["change"])
    motion = vertcat(rate, SX.zeros(NODE.size - STATE.size))
    outputs = {"value": motion, "slope": casadi.jacobian(motion, given["node"]).T}
    return function("true_race_motion", given, outputs)


def least_time(config: Config, plan: Trajectory) -> float:
    """From rest to rest [s], along the track of an earlier `plan`."""
    assert plan.track
    plant = make_plant(config, floor=False)
    true = config.model_copy(update={"vehicle": plant.vehicle})
    lab_air = air.pack(config.simulation.lab.air, plant.vehicle)
    kernel = Kernel(_motion(), vehicle=plant.parameters, rotors=plant.rotors, air=lab_air)

    class OnThePlant(Solver):
        def motion(self, nodes: Array) -> tuple[Array, Array]:
            steps = self.mesh.stages[:, [STAGE.step]]
            found = kernel.over_rows(len(nodes), node=nodes, step=steps)
            return found["value"], np.reshape(found["slope"], (len(nodes), -1, NODE.size))

    mesh = mesh_along(plan, planned.passages(plan, plan.track), STEP, true, 0.0)
    solver = OnThePlant(mesh, Course(plan.track, true, 0.0, 0.0))
    solver.improve(ITERATIONS, TOLERANCE)
    if solver.settle() is None:
        raise RuntimeError(solver.refusal())
    return float(mesh.times[-1])
