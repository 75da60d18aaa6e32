"""An autopilot's STATUSTEXT messages, put together."""

from collections import deque
from typing import Any

_MOST_TEXTS, _LONGEST = 32, 200  # and characters in one


class Texts:
    """As a string: the different things that were said, in order."""

    def __init__(self) -> None:
        self._texts: deque[str] = deque(maxlen=_MOST_TEXTS)
        self._next_chunk = (0, 0)  # the id and number of the one that would continue the last text

    def take(self, message: Any) -> None:
        """Take a text, or a chunk of a long one."""
        text = "".join(filter(str.isprintable, message.text))
        if not message.chunk_seq:
            self._texts.append(text)
        elif (message.id, message.chunk_seq) == self._next_chunk:
            self._texts[-1] = (self._texts[-1] + text)[:_LONGEST]
        self._next_chunk = (message.id, 0 if not self._texts else message.chunk_seq + 1)

    def __str__(self) -> str:
        return "; ".join(dict.fromkeys(text for text in self._texts if text))
