"""crazyflow's first-principles vehicle, stepped through a pipe. It runs in crazyflow's environment.

The arguments are the vehicle, `rotor_vel` or `state` for its own controller, the rate and the
height. It prints the vehicle's parameters, and then answers each command with the next state.
"""

import json
import os
import sys

import numpy as np

os.environ["SCIPY_ARRAY_API"] = "1"
answers = os.fdopen(os.dup(1), "w", buffering=1)
os.dup2(2, 1)  # whatever the libraries print

from crazyflow.control import Control  # noqa: E402
from crazyflow.dynamics import Dynamics, load_params  # noqa: E402
from crazyflow.sim import Sim  # noqa: E402
from crazyflow.sim.integration import Integrator  # noqa: E402

drone, mode, rate, height = sys.argv[1:]
parameters = load_params(Dynamics.first_principles, drone)
weight = 9.81 * parameters["mass"] / 4
hover = np.roots(np.subtract(parameters["rpm2thrust"], [weight, 0, 0])[::-1]).max()
print(
    json.dumps({k: np.asarray(v).tolist() for k, v in parameters.items()} | {"hover": hover}),
    file=answers,
)

sim = Sim(
    drone=drone,
    dynamics=Dynamics.first_principles,
    control=Control(mode),
    integrator=Integrator.rk4,
    freq=int(rate),
)
start = sim.data.states
start = start.replace(
    pos=start.pos.at[..., 2].set(float(height)), rotor_vel=start.rotor_vel + hover
)
sim.data = sim.data.replace(states=start)
control = getattr(sim, f"{mode}_control")
for line in sys.stdin:
    control(np.array([[json.loads(line)]], np.float32))
    sim.step()
    now = sim.data.states
    parts = now.pos, now.vel, now.quat, now.ang_vel, now.rotor_vel
    print(json.dumps([np.ravel(np.asarray(part)).tolist() for part in parts]), file=answers)
