"""From what the terminal sends to the operator's commands."""

import math
import re

QUIT, NEXT = "quit", "next"
KEYS = {
    "h": "hover",
    "l": "land",
    "k": "kill",
    "a": "arm",
    "t": "takeoff",
    "f": "follow",
    "n": NEXT,
    "r": "resume",
    "q": QUIT,
}
QUESTIONS = {
    "arm": "Start the rotors? Press y to arm; any other key cancels",
    "follow": "Fly the trajectory below? Press y to start; any other key cancels",
    QUIT: "The vehicle is armed, and will carry on. Press y to quit; any other key cancels",
}
_INTERRUPT = "\x03"
_QUESTION_TIME = 5.0  # s
_PASTE_PAUSE = 0.5  # s of silence that ends a paste whose closing mark was lost
_PASTE_BEGINS, _PASTE_ENDS = "\x1b[200~", "\x1b[201~"
# Arrow and function keys arrive as sequences that end in a letter.
_KEYSTROKE = re.compile(r"\x1b\[\[.|\x1b\[[0-?]*[ -/]*[@-~]|\x1bO.|.", re.DOTALL)


class Keys:
    """Asks before arming and before a trajectory, and takes no pasted text for keys."""

    def __init__(self) -> None:
        self._question, self._asked = "", -math.inf
        self._pasted = -math.inf

    def question(self, now: float) -> str:
        """The command that awaits a `y`, if any."""
        return self._question if now - self._asked < _QUESTION_TIME else ""

    def read(self, text: str, now: float, armed: bool) -> list[str]:
        """The commands that the typed text gives."""
        commands = []
        for stroke in _KEYSTROKE.findall(text):
            if stroke == _PASTE_BEGINS or now - self._pasted < _PASTE_PAUSE:
                self._pasted = -math.inf if stroke == _PASTE_ENDS else now
                continue
            question, self._question = self.question(now), ""
            command = QUIT if stroke == _INTERRUPT else KEYS.get(stroke.lower())
            if question and stroke.lower() == "y":
                commands.append(question)
            elif command in ("arm", "follow") or (command == QUIT and armed):
                self._question, self._asked = command, now
            elif command in ("hover", "land", "kill") or (command and not question):
                commands.append(command)
        return commands
