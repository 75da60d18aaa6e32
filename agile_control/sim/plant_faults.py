"""Drives the plant, and acts out the faults of the vehicle and of what it stands on or hangs in."""

import math
from collections import deque

import numpy as np

from agile_control.core.messages import Array
from agile_control.core.model.vehicle import VEHICLE
from agile_control.sim.effects.situation import ROTORS, SURROUNDINGS
from agile_control.sim.faults import FAULTY_ROTOR, WIRINGS, Fault
from agile_control.sim.plant import STATE, Plant

# For each kilogram, or kilogram square metre: 1/s^2 and 1/s.
NET_STIFFNESS, NET_DAMPING, NET_SPIN_DAMPING = 80.0, 8.0, 20.0
TETHER_STIFFNESS, TETHER_DAMPING = 400.0, 10.0
DAMAGE_TIME = 1.0  # s
REVERSED_GRIP = -0.6  # a propeller that turns backwards is also less efficient
EACH_TICK = ("motor-dead", "motor-weak", "motors-swapped", "propeller-damaged", "net", "tether")


class PlantFaults:
    """Faults may overlap. Forces and lost rotors add up; else the later of a kind counts."""

    def __init__(self, plant: Plant, command_delay: float) -> None:
        self._plant, self._command_delay = plant, command_delay
        self._delay = _CommandDelay(plant, command_delay) if command_delay else None
        self._parameters, self._rotors = plant.parameters.copy(), plant.rotors.copy()
        self._began: list[tuple[Fault, float, Array]] = []  # with the stamp and position then
        self.in_force: set[str] = set()
        self._each_tick = False
        self._pull, self._twist = np.zeros(3), np.zeros(3)
        self._grip = self._rotors[ROTORS.grip]

    def act(self, fault: Fault, begins: bool) -> None:
        """Begin or end a fault."""
        plant = self._plant
        if begins:
            self._happen(fault)
            self._began.append((fault, plant.stamp, plant.position.copy()))
        else:
            del self._began[[entry[0] for entry in self._began].index(fault)]
        change = fault.value if begins else -fault.value
        if fault.name == "force":
            plant.force[0] += change
        elif fault.name == "moment":
            plant.torque[:2] += change
        values = {fault.name: fault.value for fault, _, _ in self._began}
        if fault.name == "command-delay":
            self._delay = _CommandDelay(plant, self._command_delay + values.get(fault.name, 0.0))
        self._rebuild(values)
        self.in_force = set(values)
        self._each_tick = any(name in values for name in EACH_TICK)
        self._hold(np.zeros(3), np.zeros(3))

    def drive(self, speeds: Array) -> None:
        """Move the plant on by one tick under these commands [rad/s]."""
        if self._each_tick:
            speeds = self._spoil(np.array(speeds, float))
        if self._delay is None:
            self._plant.drive(speeds)
        else:
            self._delay.advance(speeds)

    def _happen(self, fault: Fault) -> None:
        """What a fault does once, and that stays."""
        plant = self._plant
        if fault.name == "battery-low":
            plant.charge[0] = fault.value
        elif fault.name == "knock":
            plant.body_rate[0] += fault.value
        elif fault.name == "table":
            plant.surroundings[SURROUNDINGS.table_height] = plant.position[2] = fault.value
        elif fault.name == "slope":
            angle = math.radians(fault.value)
            plant.surroundings[SURROUNDINGS.floor_slope] = math.tan(angle)
            plant.attitude[:] = math.cos(angle / 2), 0, -math.sin(angle / 2), 0
        if fault.name in ("table", "slope"):
            plant.place(plant.motion[: STATE.size])

    def _rebuild(self, values: dict[str, float]) -> None:
        parameters, rotors = self._plant.parameters, self._plant.rotors
        parameters[:], rotors[:] = self._parameters, self._rotors
        parameters[VEHICLE.mass] *= 1 - values.get("payload-drop", 0.0)
        parameters[VEHICLE.inertia] *= values.get("inertia", 1.0)
        if "spin-reversed" in values:
            rotors[ROTORS.spin] *= -1
        for name, number in {(fault.name, round(fault.value)) for fault, _, _ in self._began}:
            if name == "propeller-reversed":
                rotors[ROTORS.grip][number - 1] *= REVERSED_GRIP
                rotors[ROTORS.spin][number - 1] *= -1
            elif name == "propeller-lost":
                rotors[ROTORS.grip][number - 1] = 0.0
        self._grip = rotors[ROTORS.grip].copy()

    def _spoil(self, speeds: Array) -> Array:
        plant, shares = self._plant, np.ones(4)
        pull, twist = np.zeros(3), np.zeros(3)
        for fault, stamp, place in self._began:
            if fault.name == "motors-swapped":
                speeds[WIRINGS[round(fault.value)]] = speeds.copy()
            elif fault.name == "motor-dead":
                shares[round(fault.value) - 1] = 0
            elif fault.name == "motor-weak":
                shares[FAULTY_ROTOR] *= fault.value
            elif fault.name == "propeller-damaged":
                lost = (1 - fault.value) * min((plant.stamp - stamp) / DAMAGE_TIME, 1)
                plant.rotors[ROTORS.grip][FAULTY_ROTOR] = self._grip[FAULTY_ROTOR] * (1 - lost)
            elif fault.name == "net":
                pull -= NET_STIFFNESS * (plant.position - place) + NET_DAMPING * plant.velocity
                twist -= NET_SPIN_DAMPING * plant.body_rate
            elif fault.name == "tether":
                pull += _tension(plant.position - place, plant.velocity, fault.value)
        self._hold(pull * plant.parameters[VEHICLE.mass], twist * plant.parameters[VEHICLE.inertia])
        return speeds * shares

    def _hold(self, pull: Array, twist: Array) -> None:
        self._plant.force += pull - self._pull
        self._plant.torque += twist - self._twist
        self._pull, self._twist = pull, twist


def _tension(line: Array, velocity: Array, length: float) -> Array:
    distance = math.hypot(*line)
    if distance <= length:
        return np.zeros(3)
    outwards = line / distance
    pull = TETHER_STIFFNESS * (distance - length) + TETHER_DAMPING * float(outwards @ velocity)
    return -max(pull, 0.0) * outwards


class _CommandDelay:
    """Drives the plant with old commands. A delay between ticks splits each step in two."""

    def __init__(self, plant: Plant, delay: float) -> None:
        self._plant, self._period = plant, float(plant.dt[0])
        ticks, share = divmod(round(delay / self._period, 6), 1)
        self._early = share * self._period
        self._waiting = deque(plant.commands.copy() for _ in range(int(ticks)))

    def advance(self, speeds: Array) -> None:
        plant = self._plant
        self._waiting.append(speeds.copy())
        if self._early:
            plant.dt[0] = self._early
            plant.advance()
            plant.dt[0] = self._period - self._early
        plant.drive(self._waiting.popleft())
        if self._early:
            plant.dt[0] = self._period
