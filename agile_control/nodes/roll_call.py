"""Notices a node that has frozen or died, which cannot say so itself."""

from agile_control.launching.options import BRIDGE, ESTIMATOR, INNER_LOOP, RECORDER, RELAY

_WATCHED = (BRIDGE, ESTIMATOR, INNER_LOOP, RECORDER, RELAY)
_MISSED_ROUNDS = 3


class RollCall:
    """Counts rounds and not seconds, so that a pause of the caller's own accuses nobody."""

    def __init__(self) -> None:
        self._missed: dict[str, int] = {}

    def heard(self, name: str) -> None:
        """A node has reported, as each does once a round."""
        if name in _WATCHED:
            self._missed[name] = 0

    def absent(self) -> list[str]:
        """End a round. Returns the nodes that used to report and have stopped."""
        names = list(self._missed)  # `heard` is called on another thread
        for name in names:
            self._missed[name] += 1
        return [name for name in names if self._missed[name] >= _MISSED_ROUNDS]
