"""Many messages of one topic in a single one, which costs little more to send."""

from dataclasses import dataclass

from agile_control.core.messages.fields import scalar


@dataclass(slots=True)
class Batch:
    """Consecutive messages of one topic, on their way to the recorder."""

    topic: str = scalar("", "relative to the namespace")
    first: int = scalar(0, "how many of them the sender had published before these")
    sizes: bytes = scalar(b"", "of each message, as uint32")
    published: bytes = scalar(b"", "ns on the wall clock, of each message, as int64")
    messages: bytes = scalar(b"", "their CDR, end to end")
