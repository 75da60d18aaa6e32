"""The bags of earlier releases still open. Never record one again: add a bag for a new release.

Each holds the start of a simulated circle. The figures come from it, not from today's code.
"""

import pytest
from recorded_flights import VERSION_1_BAG, command

from agile_control.core.messages import topics
from agile_control.logs.bag import Bag
from agile_control.logs.schemas import EXACT_STAMP

LATER_BAG = VERSION_1_BAG.with_name("version_1_later.mcap")


def test_its_messages_and_configuration_keep_their_meaning():
    bag = Bag(VERSION_1_BAG)
    assert (bag.notices, len(bag.poses()), len(bag.table(topics.STATE))) == ([], 40, 50)
    assert (bag.config().controller, bag.config().vehicle.mass) == ("nmpc", 0.75)
    for topic, field, last in (
        (topics.TRUTH, "position", [0.4923009, 2.4502627, 5.0012440]),
        (topics.SENSORS, "accel", [-0.3341216, -1.9353548, 12.9828197]),
        (topics.ROTOR_COMMAND, "speeds", [1338.40676, 1323.43866, 1436.86165, 1147.88583]),
    ):
        assert bag.table(topic)[field][-1] == pytest.approx(last)


def test_a_feature_that_is_younger_than_a_bag_was_not_flown():
    bag = Bag(VERSION_1_BAG)
    settings = bag.settings()
    del settings["features"]["reference_repair"], settings["vehicle"]["lift"]
    config = bag.parse_config(settings)
    assert (config.features.reference_repair, config.features.drag_feedforward) == (False, True)
    assert (config.vehicle.lift, config.estimator.notch_width) == (0.01, 0)


def test_it_is_scored_as_when_it_was_flown(tmp_path):
    status, summary = command("analyze", VERSION_1_BAG, "--out", tmp_path)
    assert (status, summary["outcome"]) == (0, "completed")
    assert summary["position_rmse"] == pytest.approx(0.002906243)
    assert summary["heading_rmse_deg"] == pytest.approx(0.3568264)
    assert [event["mode"] for event in summary["events"]] == ["hover", "track", "track"]
    assert "Flight report: ellipse:plane=horizontal" in (tmp_path / "report.html").read_text()


def test_todays_flight_code_runs_on_it_and_tracks_its_trajectory(tmp_path):
    """Its commands may differ, as the controllers improve."""
    status, result = command("replay", VERSION_1_BAG, "--out", tmp_path)
    assert (status, result["ticks"]) == (0 if result["reproduced"] else 1, 50)
    modes = {line.split(",")[1] for line in (tmp_path / "flight.csv").read_text().splitlines()[1:]}
    assert modes == {"track"}


def test_the_second_releases_bag_opens_whole_and_is_scored_as_when_it_was_flown(tmp_path):
    bag = Bag(LATER_BAG)
    counts = {topic: len(bag.table(topic)) for topic in topics.RECORDED}
    assert list(counts.values()) == [100, 100, 100, 100, 3, 2, 1, 2, 100]
    assert (bag.notices, len(bag.poses()), len(bag.odometry())) == ([], 80, 20)
    assert bag.table(topics.SENSORS)["accel"][-1] == pytest.approx(
        [-0.2536672, -1.636457, 13.85279]
    )
    status, summary = command("analyze", LATER_BAG, "--out", tmp_path)
    assert (status, summary["outcome"], bag.config().controller) == (0, "completed", "dfbc")
    assert summary["position_rmse"] == pytest.approx(0.002408858)
    assert summary["estimate_rmse"] == pytest.approx(0.001566626)
    _, result = command("replay", LATER_BAG, "--out", tmp_path)
    assert result["ticks"] == 100


@pytest.mark.parametrize(
    ("name", "topic", "count", "rmse"),
    [
        ("exact_stamps", EXACT_STAMP, 18, 0.004261701),
        ("external_state", topics.EXTERNAL_STATE, 30, 3.784093e-5),
    ],
)
def test_the_topics_that_came_with_0_2_0_open_and_replay(name, topic, count, rmse, tmp_path):
    bag = Bag(path := VERSION_1_BAG.with_name(f"version_1_{name}.mcap"))
    assert (bag.notices, len(bag.topics[f"/{topic}"].table)) == ([], count)
    status, summary = command("analyze", path, "--out", tmp_path)
    assert (status, summary["position_rmse"]) == (0, pytest.approx(rmse))
    _, result = command("replay", path, "--out", tmp_path)
    assert result["ticks"] == len(bag.table(topics.SENSORS))
    assert result["max_position_difference"] < 0.01
