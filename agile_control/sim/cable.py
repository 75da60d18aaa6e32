"""The serial cable and its faults: junk, split frames, bursts, loss, and a cut."""

import random

_BURST = 0.016  # s for which a USB adapter holds back its input
_JUNK_CHANCE = 0.02  # before each frame
_LONGEST_JUNK = 40  # bytes
_PIECE = 5  # bytes that come ahead of a burst, splitting its first frame


class Cable:
    """Carries bytes both ways. With `loss` set it is noisy, and with `cut` it carries nothing."""

    def __init__(self, period: float, seed: int) -> None:
        self.loss: float | None = None  # share of frames dropped or damaged
        self.cut = False
        self._random = random.Random(seed)
        self._burst_ticks = max(round(_BURST / period), 1)
        self._ticks_held = 0
        self._held = b""

    @property
    def faulty(self) -> bool:
        """Whether any fault is on."""
        return self.cut or self.loss is not None

    def up(self, data: bytes) -> bytes:
        """What reaches the computer in this tick, of all that the board has sent."""
        if self.cut:
            self._held = b""
            return b""
        self._held += self._disturb(data)
        self._ticks_held += 1
        if self.loss is None or self._ticks_held >= self._burst_ticks:
            size, self._ticks_held = len(self._held), 0
        else:
            size = _PIECE if self._ticks_held == 1 else 0
        arrived, self._held = self._held[:size], self._held[size:]
        return arrived

    def down(self, data: bytes) -> bytes:
        """What reaches the board of the computer's bytes."""
        return b"" if self.cut else self._disturb(data)

    def _disturb(self, data: bytes) -> bytes:
        if self.loss is None or not data:
            return data
        chance = self._random
        if chance.random() < self.loss:
            place = chance.randrange(1, max(len(data) - 1, 2))
            flipped = bytes(byte ^ 1 << chance.randrange(8) for byte in data[place : place + 1])
            data = chance.choice((b"", data[:place], data[:place] + flipped + data[place + 1 :]))
        if chance.random() < _JUNK_CHANCE:
            data = chance.randbytes(chance.randint(1, _LONGEST_JUNK)) + data
        return data
