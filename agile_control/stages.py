"""The one table of stages. `Pilot`, the ROS nodes and replay are loops over it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from agile_control.commander import ControllerStage, InnerStage
from agile_control.config import Config
from agile_control.core import names
from agile_control.core.messages import RotorCommand, Sensors, topics
from agile_control.estimation import Estimator, ExternalEstimator


@dataclass(frozen=True)
class Input:
    """A topic whose messages are handed to a stage's `method` between two of its steps.

    With `stamp_field` only the newest is, and that field of the stage's output names it. Without,
    every one is, and the output counts them. Either way a replay can hand over the same ones.
    Where taking a message is dear, the method `wanted` says before which steps it is worth it.
    """

    topic: str
    method: str
    stamp_field: str = ""
    wanted: str = ""


@dataclass(frozen=True)
class Stage:
    """A class whose `step` answers each message of one topic with a message of another."""

    name: str  # in the journal, and as an attribute of a `Pipeline`
    node: str
    build: Callable[[Config, bool], Any]  # from the configuration, and whether it starts airborne
    answers: str
    gives: str
    inputs: tuple[Input, ...] = ()
    calls: Mapping[str, str] = field(default_factory=dict)  # the journal's kind: the method
    takes_requests: bool = False  # by its method `request`; they have a topic of their own


ESTIMATOR = Stage(
    "estimator",
    node=names.ESTIMATOR,
    build=Estimator,
    answers=topics.SENSORS,
    gives=topics.STATE,
    inputs=(Input(topics.POSE, "on_pose"),),
    calls={"configure": "configure"},
)
CONTROLLER = Stage(
    "controller",
    node=names.CONTROLLER,
    build=ControllerStage,
    answers=topics.STATE,
    gives=topics.THRUST_COMMAND,
    takes_requests=True,
)
INNER = Stage(
    "inner",
    node=names.INNER_LOOP,
    build=InnerStage,
    answers=topics.SENSORS,
    gives=topics.ROTOR_COMMAND,
    inputs=(
        Input(topics.STATE, "on_state", "state_stamp", wanted="wants_state"),
        Input(topics.THRUST_COMMAND, "on_command", "command_stamp"),
    ),
    calls={"configure": "configure", "delay": "allow_for", "kill": "kill"},
)
EXTERNAL_ESTIMATOR = replace(
    ESTIMATOR,
    build=lambda config, _: ExternalEstimator(config),
    inputs=(Input(topics.EXTERNAL_STATE, "on_given"),),
)

STAGES = (ESTIMATOR, CONTROLLER, INNER)
WITH_EXTERNAL_STATE = (EXTERNAL_ESTIMATOR, CONTROLLER, INNER)
# As separate nodes run in real time: the inner loop has the answers to the sample before.
AS_IN_REAL_TIME = (INNER, ESTIMATOR, CONTROLLER)


class Pipeline:
    """The stages in one thread, in the order of `table`. One that is set to None has stopped."""

    estimator: Any
    controller: ControllerStage
    inner: InnerStage

    def __init__(
        self, config: Config, airborne: bool = False, table: Sequence[Stage] = STAGES
    ) -> None:
        self.table = table
        self.newest: dict[str, Any] = {}  # by topic, of the last tick
        self._readers: dict[str, list[tuple[str, str]]] = {}
        for stage in table:
            setattr(self, stage.name, stage.build(config, airborne))
            for each in stage.inputs:
                self._readers.setdefault(each.topic, []).append((stage.name, each.method))

    def deliver(self, topic: str, message: Any) -> None:
        """Hand a message to the stages that have it as an input."""
        for name, method in self._readers.get(topic, ()):
            if (reader := getattr(self, name)) is not None:
                getattr(reader, method)(message)

    def tick(self, sensors: Sensors) -> RotorCommand:
        """Answer one board sample. The answer is reused on the next tick."""
        newest: dict[str, Any] = {topics.SENSORS: sensors}
        for stage in self.table:
            if (running := getattr(self, stage.name)) is not None and stage.answers in newest:
                newest[stage.gives] = output = running.step(newest[stage.answers])
                self.deliver(stage.gives, output)
        self.newest = newest
        command: RotorCommand = newest[topics.ROTOR_COMMAND]
        return command
