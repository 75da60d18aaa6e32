"""The recorder of a simulated flight, whose disk can be made to fail."""

import json

from agile_control.core.messages import Note, cdr, topics
from agile_control.nodes.launching.options import Options
from agile_control.nodes.recorder import RecorderNode
from agile_control.sim.disk_faults import FaultyDisk


class FaultyRecorderNode(RecorderNode):
    """Acts out the faults that the simulator notes in the journal."""

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._disk = FaultyDisk(self._recorder)

    def _write(self, topic: str, data: bytes, published: int, number: int | None) -> None:
        super()._write(topic, data, published, number)
        if topic == topics.JOURNAL and (note := cdr.decode_into(data, Note())).kind == "fault":
            self._disk.act(**json.loads(note.text))
