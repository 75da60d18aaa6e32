"""Everything outside the flight computer: vehicle, weather, sensors, board and faults."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from agile_control.config.schema import Config
from agile_control.core.messages import Array, Pose
from agile_control.core.messages.truth import Truth
from agile_control.sim.effects.ground import LEG_TRAVEL
from agile_control.sim.effects.situation import SURROUNDINGS
from agile_control.sim.faults import Fault, check_radio, schedule
from agile_control.sim.lab.build import command_delay, make_plant
from agile_control.sim.plant import resting_state
from agile_control.sim.plant_faults import PlantFaults
from agile_control.sim.sensors import SensorModel
from agile_control.sim.wind import winds

if TYPE_CHECKING:
    from agile_control.sim.board import Board

START = 1.0  # s; a stamp of zero means "unstamped"
CRASH_SINK, CRASH_SLIDE, CRASH_TILT = 2.5, 4.0, math.radians(60)  # m/s, m/s and rad, on contact
REACH = 0.3  # m that a vehicle may fall in one tick
RESTING_HEIGHT, RESTING_SPEED = 0.02, 0.05  # m and m/s


class World:
    """One tick at a time: read `sensors` and `poses()`, then `step`.

    The vehicle stands on the floor at `position`. Given a `start` (position, attitude, velocity,
    body rate and rotor speeds) it begins in that state instead, and there is no floor. `ideal`
    sensors have no noise, bias or delay. Unless it `delays_commands`, `on_fault` must act that out.
    """

    def __init__(
        self,
        config: Config,
        seed: int = 0,
        faults: Iterable[Fault] = (),
        *,
        board: "Board | None" = None,
        position: tuple[float, float] = (0.0, 0.0),
        start: Array | None = None,
        ideal: bool = False,
        delays_commands: bool = True,
    ) -> None:
        self._sample_period, self._samples = 1 / config.sample_rate, 0
        boot_time = board.device.boot_time if board else 0.0
        if board and board.device.step < self._sample_period:  # the plant and IMU keep its pace
            config = config.model_copy(update={"sample_rate": 1 / board.device.step})
        simulation, period = config.simulation, 1 / config.sample_rate
        self.board, self._delays_commands = board, delays_commands
        # Told of every fault, and acts out those whose target lies outside the world.
        self.on_fault: Callable[[Fault, bool], None] = lambda fault, begins: None
        self.began: dict[Fault, float] = {}  # the stamp at which each fault so far did
        self.crashed = ""  # how, once it has
        self.touchdown_speed = 0.0  # m/s, the hardest so far
        self.plant = plant = make_plant(config, floor=start is None)
        plant.wind[:] = simulation.wind
        plant.surroundings[SURROUNDINGS.floor_origin] = position
        plant.place(resting_state(*position) if start is None else start)
        self._winds = winds(simulation, period, seed) if simulation.gust else None
        self._plant_faults = PlantFaults(plant, command_delay(config))
        faults = list(faults)
        check_radio(faults, config.link)
        self._faults = [fault for fault in faults if not fault.from_boot]
        early = (replace(each, length=each.length + boot_time) for each in faults if each.from_boot)
        self._changes = deque(schedule(early, START))
        self._next_change = math.inf
        self._tick, self._period = 0, period
        self._floor_within_reach = REACH + plant.vehicle.arm_length
        self._height = plant.height.data
        self._truth = Truth(
            START,
            plant.position,
            plant.attitude,
            plant.velocity,
            plant.body_rate,
            plant.rotor_speeds,
            plant.acceleration,
        )
        self.stamp = plant.stamp = START
        self.sensor_model = SensorModel(config, plant, seed, ideal=ideal)
        # Nobody can listen yet, so `on_fault` hears of these at the first step.
        self._untold = self._apply_faults()
        self.sensors = self.sensor_model.measure(START)
        if board is not None:
            board.watch(self._truth, self.sensors)
        while self.stamp < START + boot_time:
            self.step()
        self._next_change = START if self._untold else math.inf

    @property
    def truth(self) -> Truth:
        """The vehicle now. Its arrays are the plant's own."""
        self._truth.stamp = self.stamp
        return self._truth

    @property
    def is_powered(self) -> bool:
        """Whether any motor is driven."""
        return any(self.plant.commands.data)

    @property
    def faults_in_force(self) -> set[str]:
        """The names of the plant's."""
        return self._plant_faults.in_force

    @property
    def has_come_to_rest(self) -> bool:
        """Whether the vehicle is on the floor, or hangs still in a net."""
        held = bool(self.faults_in_force & {"net", "tether"})
        still = held and math.hypot(*self.plant.velocity) < RESTING_SPEED
        return still or self._height[0] < RESTING_HEIGHT

    def poses(self) -> Sequence[Pose]:
        """The motion-capture samples that have arrived since the last call."""
        return self.sensor_model.poses(self.stamp)

    def start_faults(self, stamp: float) -> None:
        """Say when tracking started, which faults count from. Later calls do nothing."""
        if self._faults:
            changes = [*self._changes, *schedule(self._faults, stamp)]
            self._changes = deque(sorted(changes, key=lambda change: change[0]))
            self._faults.clear()
            self._apply_and_tell()

    def step(self, speeds: Array | None = None) -> None:
        """Move on one tick under these rotor commands [rad/s], or else the board's."""
        self._samples += 1
        due = START + self._samples * self._sample_period - self._period / 2
        while self.stamp < due:
            self._advance(speeds)

    def _advance(self, speeds: Array | None) -> None:
        plant = self.plant
        if speeds is None:
            assert self.board is not None, "a world without a board needs rotor commands"
            speeds = self.board.rotor_speed_commands(self.stamp)
        if self._winds is not None:
            plant.wind[:] = next(self._winds)
        self._plant_faults.drive(speeds)
        self._tick += 1
        self.stamp = plant.stamp = stamp = round((START + self._tick * self._period) * 1e9) / 1e9
        if self._height[0] < self._floor_within_reach:
            self._judge_contact()
        if stamp >= self._next_change:
            self._apply_and_tell()
        self.sensors = self.sensor_model.measure(stamp)

    def _judge_contact(self) -> None:
        """From the tick before a contact on, since the feet then take the speed off."""
        plant = self.plant
        (_, x, y, _), (forward, left, up) = plant.attitude.tolist(), plant.velocity.tolist()
        sink, slide = -up, math.hypot(forward, left)
        tilt = 2 * math.asin(min(math.hypot(x, y), 1))
        lowest = self._height[0] - plant.vehicle.arm_length * math.sin(tilt)
        if lowest - sink * self._period > LEG_TRAVEL:
            return
        self.touchdown_speed = max(self.touchdown_speed, sink)
        if not self.crashed and (sink > CRASH_SINK or slide > CRASH_SLIDE or tilt > CRASH_TILT):
            self._truth.crashed = True
            self.crashed = (
                f"hit the ground at {sink:.1f} m/s down and {slide:.1f} m/s across,"
                f" tilted {math.degrees(tilt):.0f} degrees"
            )

    def _apply_and_tell(self) -> None:
        changes, self._untold = self._untold + self._apply_faults(), []
        for fault, begins in changes:
            self.on_fault(fault, begins)

    def _apply_faults(self) -> list[tuple[Fault, bool]]:
        applied = []
        while self._changes and self._changes[0][0] <= self.stamp:
            _, fault, begins = self._changes.popleft()
            if fault.target == "plant" and (fault.name != "command-delay" or self._delays_commands):
                self._plant_faults.act(fault, begins)
            # An output that drives the wrong motor also reads that one.
            if fault.target == "sensors" or fault.name == "motors-swapped":
                self.sensor_model.act(fault, begins)
            if fault.target == "link":
                assert self.board is not None, "a link fault needs a board"
                self.board.set_fault(fault.name, begins, fault.value)
            self.began.setdefault(fault, self.stamp)
            applied.append((fault, begins))
        self._next_change = self._changes[0][0] if self._changes else math.inf
        return applied
