"""summary.json and flight.csv, on flights whose figures are known in closed form."""

import csv
import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from agile_control.config import load_config
from agile_control.core.messages import RotorCommand, Sensors, State, ThrustCommand, Truth, topics
from agile_control.core.messages.status import Event, Mode, Status
from agile_control.logs import Recorder
from agile_control.logs.bag import Bag
from agile_control.logs.flight import RecordedFlight
from agile_control.logs.score import latencies, summarise

INVERTED = Rotation.from_euler("y", 170, degrees=True)


def wxyz(rotation):
    return np.roll(rotation.as_quat(), 1)


def straight_line(
    folder, *, simulated=True, answers_every=1, status=None, controller_dies=math.inf
):
    """Two seconds at 20 m/s: 1 m off in hover, then 0.3 m and 10 degrees off in track mode."""
    flipped, turned = wxyz(INVERTED), wxyz(INVERTED * Rotation.from_euler("z", 10, degrees=True))
    seen = {"pose_age": 0.0, "position_innovation": np.array([0.004, 0, 0])}
    felt = {"external_force": np.array([0, 0, -2.0]), "external_torque": np.array([0, 3e-7, 0])}
    with Recorder(folder, load_config()) as recorder:
        for tick in range(1001):
            stamp, mode = 1 + tick / 500, Mode.TRACK if tick >= 500 else Mode.HOVER
            wanted = np.array([20 * stamp, 0.0, 2.0])
            motion = {
                "position": wanted + [0, 0.3 if mode == Mode.TRACK else 1.0, 0],
                "attitude": (-1) ** tick * turned,
                "velocity": np.array([20.0, 0.0, 0.0]),
            }
            sent = 10**18 + 2_000_000 * tick
            recorder.write(topics.SENSORS, Sensors(stamp), sent)
            recorder.write(topics.ROTOR_COMMAND, RotorCommand(stamp), sent + 700_000)
            if simulated:
                recorder.write(topics.TRUTH, Truth(stamp, **motion))
            motion["position"] = motion["position"] + [0, 0.1, 0]
            recorder.write(topics.STATE, State(stamp=stamp, time=stamp, **motion, **seen))
            if tick % answers_every == 0 and stamp < controller_dies:
                reference = {"reference_position": wanted, "reference_attitude": flipped}
                recorder.write(
                    topics.THRUST_COMMAND, ThrustCommand(stamp, mode=mode, **reference, **felt)
                )
        recorder.write(topics.EVENTS, Event(controller_dies, "land", "the backup took over"))
        for message in status or ():
            recorder.write(topics.STATUS, message)
    return RecordedFlight(Bag(folder))


@pytest.mark.parametrize("answers_every", [1, 5])
def test_errors_cover_track_mode_against_the_reference_at_the_same_instant(tmp_path, answers_every):
    summary = summarise(straight_line(tmp_path, answers_every=answers_every))
    figures = ("position_rmse", "position_max", "heading_rmse_deg", "max_speed", "estimate_rmse")
    assert [summary[key] for key in figures] == pytest.approx([0.3, 0.3, 10, 20, 0.1])
    assert summary["track_duration"] == pytest.approx(1.0)


def test_the_estimate_is_scored_where_there_is_no_truth(tmp_path):
    summary = summarise(straight_line(tmp_path, simulated=False))
    assert (summary["position_rmse"], summary["estimate_rmse"]) == (pytest.approx(0.4), None)


def test_the_table_has_the_promised_columns_and_a_row_a_tick(tmp_path):
    flight = straight_line(tmp_path, controller_dies=2.5)
    flight.write_csv(tmp_path / "flight.csv")
    with (tmp_path / "flight.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert " ".join(rows[0]) == (
        "t mode p_x p_y p_z q_w q_x q_y q_z v_x v_y v_z w_x w_y w_z rotor_1 rotor_2 rotor_3"
        " rotor_4 cmd_1 cmd_2 cmd_3 cmd_4 ref_x ref_y ref_z est_x est_y est_z"
        " ref_v_x ref_v_y ref_v_z ref_heading force_x force_y force_z torque_x torque_y torque_z"
        " innovation_p_x innovation_p_y innovation_p_z"
        " innovation_att_x innovation_att_y innovation_att_z"
    )
    assert len(rows) == 1001
    names = ("t", "p_x", "p_y", "v_x", "ref_y", "est_y")
    assert [float(rows[500][name]) for name in names] == [2, 40, 0.3, 20, 0, 0.4]
    assert [rows[tick]["mode"] for tick in (0, 500, 1000)] == ["hover", "track", "land"]
    assert math.isnan(float(rows[1000]["ref_x"]))
    names = ("ref_v_x", "ref_v_y", "ref_heading", "force_z", "torque_y", "innovation_p_x")
    assert [float(rows[500][name]) for name in names] == [20, 0, 0, -2, 3e-7, 0.004]


def test_latency_runs_from_publishing_a_sample_to_publishing_its_command(tmp_path):
    _, delays = latencies(straight_line(tmp_path).bag)
    assert delays.tolist() == pytest.approx([0.0007] * 1001)


@pytest.mark.parametrize(
    ("status", "outcome"),
    [
        ([Status(armed=True), Status()], "completed"),
        ([Status(armed=True, failsafe=2), Status()], "failsafe"),
        ([Status(warning="no poses")], "refused"),
        ([Status(armed=True, mode="track")], None),
    ],
)
def test_the_status_tells_the_outcome_when_no_runner_did(tmp_path, status, outcome):
    assert summarise(straight_line(tmp_path, status=status))["outcome"] == outcome
