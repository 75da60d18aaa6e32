"""The requests to a Betaflight board, and which of them each reply answers."""

import math
from collections import deque
from collections.abc import Mapping

from agile_control.boards.betaflight import msp
from agile_control.boards.driver import Counters

SLOW_FIX = "in Betaflight, `set serial_update_rate_hz = 2000`"
_QUESTION_PERIOD = 0.1  # s, once all have been answered
_PATIENCE = 0.25  # s after which a request counts as lost
# Requests that no Betaflight knows. It refuses each by its code, which so serves as a number.
_MARKS = [
    code for code in range(0x7F10, 0x7F80) if msp.OPENS_CLI not in msp.frame_2(msp.REQUEST, code)
]


class MspSession:
    """Asks for a sample each period, and puts its other `questions` one at a time.

    Replies carry no number, but they come in order. So the answer to a question shows that every
    earlier request has been answered or lost. No sample is asked for until each question has had
    an answer; after that they are put again in turn, to keep `answers` current.

    A late answer would pass for that of the next question. So an overdue question is followed by a
    mark, and counts as lost only when the mark's reply has overtaken its own.
    """

    def __init__(
        self, period: float, counters: Counters, sample_codes: bytes, questions: Mapping[str, bytes]
    ) -> None:
        self.answers: dict[str, bytes] = {}
        self.revision = 0  # grows whenever `answers` changes
        self.only_question = ""  # if set, no other is put again
        self.next_poll = -math.inf  # s
        self.has_begun = False  # samples are being asked for
        self._period, self._counters, self._questions = period, counters, questions
        self._sample_request = msp.frame(msp.REQUEST, msp.MULTIPLE, sample_codes)
        self._deframer = msp.Deframer(msp.REPLY)
        self._turns = deque(questions)
        self._open, self._open_code = "", -1
        self._marks = deque(_MARKS)  # the first is that of the open question
        self._asked = self._last_sent = -math.inf  # s: the last question, and it or its mark
        self._waiting: deque[float] = deque()  # s, when each unanswered sample was asked for
        self._nanoseconds = -1

    @property
    def is_complete(self) -> bool:
        """Whether every question has an answer."""
        return len(self.answers) == len(self._questions)

    @property
    def is_asking(self) -> bool:
        """Whether a question is on its way."""
        return bool(self._open)

    def forget(self, *names: str) -> None:
        """Have these questions put again at once."""
        for name in names:
            self.answers.pop(name, None)
        self.revision += 1

    def poll(self, now: float) -> bytes | None:
        """This period's requests; None if it is not time yet."""
        if now < self.next_poll - self._period / 100:
            return None
        late = now > self.next_poll + self._period / 2
        self.next_poll = (now if late else self.next_poll) + self._period
        self._write_off(now - _PATIENCE)
        data = self._question(now)
        if self.has_begun:
            self._waiting.append(now)
            data += self._sample_request
        return data

    def receive(self, data: bytes, now: float) -> list[tuple[int, list[bytes]]]:
        """The stamp [ns] and the parts of each sample that these bytes complete."""
        batch = []
        for message in self._deframer.feed(data):
            code, payload = msp.unwrapped(*message)
            if code == msp.MULTIPLE:
                batch.append(msp.split_replies(payload))
                if self._waiting:
                    self._counters.round_trip = now - self._waiting.popleft()
            elif code == self._open_code:
                self._take_answer(payload)
            elif code == self._marks[0]:
                self._open, self._open_code = "", -1
        self._counters.damaged_frames = self._deframer.damaged
        samples = []
        for index, parts in enumerate(batch if self.has_begun else ()):
            # Replies that arrive together were asked for a period apart.
            taken = now - (len(batch) - 1 - index) * self._period
            self._nanoseconds = max(1000 * round(taken * 1e6), self._nanoseconds + 1000)
            samples.append((self._nanoseconds, parts))
        return samples

    def _question(self, now: float) -> bytes:
        pause = _PATIENCE if self._open else _QUESTION_PERIOD if self.is_complete else 0.0
        if now < self._last_sent + pause:
            return b""
        self._last_sent = now
        if self._open:
            return msp.frame_2(msp.REQUEST, self._marks[0])
        self._marks.rotate()
        if self.is_complete:
            self._open = self.only_question or self._turns[0]
            self._turns.rotate(-1)
        else:
            self._open = next(name for name in self._questions if name not in self.answers)
        request, self._asked = self._questions[self._open], now
        self._open_code, _ = msp.unwrapped(request[4], request[5:-1])
        return request

    def _take_answer(self, payload: bytes) -> None:
        if self.answers.get(self._open) != payload:
            self.answers[self._open] = payload
            self.revision += 1
        self._open, self._open_code = "", -1
        self.has_begun |= self.is_complete
        self._write_off(self._asked)

    def _write_off(self, before: float) -> None:
        while self._waiting and self._waiting[0] < before:
            self._waiting.popleft()
            self._counters.samples_lost += 1
