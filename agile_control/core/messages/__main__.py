"""Rewrite msg/*.msg of this source tree from the dataclasses."""

from pathlib import Path

from agile_control.core.messages.definitions import definition
from agile_control.core.messages.topics import OWN_TYPES

for message_type in OWN_TYPES.values():
    path = Path(__file__).parents[3] / "msg" / f"{message_type.__name__}.msg"
    path.write_text(definition(message_type), encoding="utf-8")
