"""On a flight with one known cause, the report names that cause for its largest error."""

import numpy as np
import pytest
from recorded_flights import record

from agile_control.analysis.case import Case
from agile_control.analysis.peaks import peaks
from agile_control.core.messages import topics
from agile_control.logs.bag import Bag
from agile_control.logs.table import Table

TOO_FAST = "ellipse:plane=horizontal,v=15,a=55,n=1"
TRUE, PUSH = {"state": "truth"}, {"faults": ["force@0.3+9:3"]}
PX4 = {"link.protocol": "mavlink"}
BIASED = """
from my_controller import MyController

class Mine(MyController):
    def update(self, state, reference):
        state.position[2] += 0.2
        return super().update(state, reference)
"""


def peaks_of(folder, is_real=False):
    bag = Bag(folder)
    if is_real:
        bag.substitute(topics.TRUTH, Table())
    with np.errstate(all="ignore"):
        return peaks(Case(bag, bag.config()))


@pytest.mark.parametrize(
    ("cause", "seen", "settings", "options"),
    [
        ("force", "up to 3", {}, PUSH | TRUE),
        ("force", "N acted", PX4, PUSH | TRUE),
        ("moment", "up to 0.4", {}, {"faults": ["moment@0.5+9:0.3"]} | TRUE),
        (
            "moment",
            "up to 0.07",
            {"inner_loop": "none"},
            {"faults": ["moment@0.5+9:0.05"], "preset": "paper"} | TRUE,
        ),
        ("estimate", "0.1", {}, {"faults": ["mocap-jump@0.8+9:0.1"]}),
        ("delay", "had 2", {"simulation.command_delay": 0.025}, TRUE),
        ("delay", "ms of", {"simulation.command_delay": 0.025} | PX4, {"duration": 3} | TRUE),
        ("delay", "had 30 ms", {"simulation.state_delay": 0.03}, {"preset": "paper"} | TRUE),
        ("saturation", "limit", {"features.reference_repair": False}, {"spec": TOO_FAST} | TRUE),
        ("repair", "moved it by 1.", {}, {"spec": TOO_FAST} | TRUE),
    ],
)
def test_the_one_cause_is_named_with_its_size(tmp_path, cause, seen, settings, options):
    options = {"spec": "track:lemniscate-a", "duration": 1.6} | options
    record(tmp_path, settings, **options)
    largest = peaks_of(tmp_path)[0]
    assert (largest["cause"], seen in largest["words"]) == (cause, True), largest
    assert peaks_of(tmp_path, is_real=True)[0]["cause"] == cause


def test_three_separate_peaks_are_each_given_their_own_cause(tmp_path):
    faults = ["force@0.2+0.2:6", "moment@2+0.1:0.3", "force@3.6+0.1:2"]
    record(tmp_path, duration=4.6, faults=faults, **TRUE)
    found = peaks_of(tmp_path)
    assert [peak["error"] for peak in found] == sorted((p["error"] for p in found), reverse=True)
    in_time = sorted(found, key=lambda peak: peak["t"])
    assert [peak["cause"] for peak in in_time] == ["force", "moment", "force"]


def test_a_controllers_own_error_is_blamed_on_nothing_else(tmp_path, monkeypatch, request):
    monkeypatch.syspath_prepend(request.config.rootpath / "examples")
    (tmp_path / "mine.py").write_text(BIASED)
    record(tmp_path, {"controller": f"{tmp_path}/mine.py:Mine"}, duration=1.2, **TRUE)
    assert peaks_of(tmp_path)[0]["cause"] is None


def test_a_sound_flight_on_a_rate_board_is_blamed_on_no_force_or_delay(tmp_path):
    record(tmp_path, PX4, spec="track:lemniscate-a", duration=2, **TRUE)
    assert {peak["cause"] for peak in peaks_of(tmp_path)} == {None}


def test_a_flight_of_a_few_ticks_has_a_peak_too(tmp_path):
    record(tmp_path, duration=0.004, **TRUE)
    assert len(peaks_of(tmp_path)) == 1
