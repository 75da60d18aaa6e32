"""The requests to a Betaflight board, and which of them each reply answers."""

import math
from collections import deque
from collections.abc import Sequence

from agile_control.boards.betaflight import msp
from agile_control.boards.betaflight.msp import Question
from agile_control.boards.driver import Counters

SLOW_FIX = "in Betaflight, `set serial_update_rate_hz = 2000`"
_QUESTION_PERIOD = 0.1  # s, once all have been answered
_PATIENCE = 0.25  # s after which a request counts as lost
# Requests that no Betaflight knows. It refuses each by its code, which so serves as a number.
_MARKS = [n for n in range(0x7F10, 0x7F80) if msp.OPENS_CLI not in msp.frame(msp.REQUEST, n)]


class MspSession:
    """Asks for a sample of these `parts` each period, and puts its `questions` one at a time.

    Replies carry no number, but they come in order. So the answer to a question shows that every
    earlier request has been answered or lost. No sample is asked for until each question has had
    an answer; after that they are put again in turn, to keep `answers` current.

    A late answer would pass for that of the next question. So an overdue question is followed by a
    mark, and counts as lost only when the mark's reply has overtaken its own.
    """

    def __init__(
        self, period: float, counters: Counters, parts: Sequence[int], questions: Sequence[Question]
    ) -> None:
        self.answers: dict[Question, bytes] = {}  # remove one to have it put again at once
        self.has_news = False  # set whenever an answer is new or has changed
        self.only_question: Question | None = None  # if set, no other is put again
        self.open_question: Question | None = None
        self.next_poll = self._asked = self._last_sent = -math.inf  # s; the last counts marks too
        self.has_begun = False  # samples are being asked for
        self._period, self._counters, self._nanoseconds = period, counters, -1
        self._requests = {question: msp.request(question) for question in questions}
        self._sample_request = msp.frame(msp.REQUEST, msp.MULTIPLE, bytes(parts))
        self._deframer, self._turns = msp.Deframer(msp.REPLY), deque(questions)
        self._marks = deque(_MARKS)  # the first is that of the open question
        self._waiting: deque[float] = deque()  # s, when each unanswered sample was asked for

    @property
    def is_complete(self) -> bool:
        """Whether every question has an answer."""
        return len(self.answers) == len(self._requests)

    def poll(self, now: float) -> bytes | None:
        """This period's requests; None if it is not time yet."""
        if now < self.next_poll - self._period / 100:
            return None
        late = now > self.next_poll + self._period / 2
        self.next_poll = (now if late else self.next_poll) + self._period
        self._write_off(now - _PATIENCE)
        if not self.has_begun:
            return self._question(now)
        self._waiting.append(now)
        return self._question(now) + self._sample_request

    def receive(self, data: bytes, now: float) -> list[tuple[int, list[bytes]]]:
        """The stamp [ns] and the parts of each sample that these bytes complete."""
        batch, samples = [], []
        for code, payload in self._deframer.feed(data):
            if code == msp.MULTIPLE:
                batch.append(msp.split_replies(payload))
                if self._waiting:
                    self._counters.round_trip = now - self._waiting.popleft()
            elif self.open_question and code == self._requests[self.open_question][0]:
                self.has_news |= self.answers.get(self.open_question) != payload
                self.answers[self.open_question] = payload
                self.open_question, self.has_begun = None, self.has_begun or self.is_complete
                self._write_off(self._asked)
            elif code == self._marks[0]:
                self.open_question = None
        self._counters.damaged_frames = self._deframer.damaged
        for index, parts in enumerate(batch if self.has_begun else ()):
            # Replies that arrive together were asked for a period apart.
            taken = now - (len(batch) - 1 - index) * self._period
            self._nanoseconds = max(1000 * round(taken * 1e6), self._nanoseconds + 1000)
            samples.append((self._nanoseconds, parts))
        return samples

    def _question(self, now: float) -> bytes:
        pause = _PATIENCE if self.open_question else _QUESTION_PERIOD * self.is_complete
        if now < self._last_sent + pause:
            return b""
        self._last_sent = now
        if self.open_question:
            return msp.frame(msp.REQUEST, self._marks[0])
        self._marks.rotate()
        self._asked, unanswered = now, (each for each in self._requests if each not in self.answers)
        self.open_question = question = next(unanswered, self.only_question or self._turns[0])
        if self.is_complete:
            self._turns.rotate(-1)
        return msp.frame(msp.REQUEST, *self._requests[question])

    def _write_off(self, before: float) -> None:
        while self._waiting and self._waiting[0] < before:
            self._waiting.popleft()
            self._counters.samples_lost += 1
