"""`analyze` and its pages, one of them in a real browser."""

import json
import re
import shutil
import subprocess
from html import unescape

import numpy as np
import pytest
from recorded_flights import command, record, rewrite

from agile_control.analysis.case import Case
from agile_control.analysis.plots import line
from agile_control.analysis.results import write_results
from agile_control.commander import configure_request
from agile_control.config import load_config
from agile_control.core.messages import Truth, topics
from agile_control.core.messages.status import Event, Status
from agile_control.logs import Recorder, journal
from agile_control.logs.bag import Bag

MARKUP = "<img src=x onerror=\"document.title='run'\"><b>\x1b[2J"
# Waits for the plots, zooms one, and leaves what it saw where --dump-dom shows it.
PROBE = """<script>
const errors = [];
addEventListener("error", (event) => errors.push(event.message));
addEventListener("securitypolicyviolation", (event) => errors.push(event.blockedURI));
const timer = setInterval(async () => {
  if (!document.body.dataset.drawn) return;
  clearInterval(timer);
  await Plotly.relayout(linked[0], { "xaxis.range": [1.2, 1.4] });
  document.body.textContent = "PROBE" + JSON.stringify({
    errors,
    title: document.title,
    images: document.querySelectorAll("img").length,
    plots: document.querySelectorAll("figure .main-svg:first-child").length,
    figures: document.querySelectorAll("figure").length,
    ranges: linked.map((plot) => plot.layout.xaxis.range),
    legend: [...document.querySelectorAll(".legendtext")].map((text) => text.textContent),
    fetched: performance.getEntriesByType("resource").length,
  }) + "PROBE";
}, 100);
</script></body>"""


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    record(folder / "one", {"controller": "nmpc"}, faults=["mocap-dropout@0.5"])
    record(folder / MARKUP)
    return folder / "one", folder / MARKUP


def visible_part(path):
    return path.read_text().partition("<main>")[2].partition("</main>")[0]


def test_analyze_gives_what_the_run_itself_left(runs, tmp_path):
    summary = write_results(runs[0])
    assert command("analyze", runs[0] / "bag", "--out", tmp_path) == (0, summary)
    for name in ("summary.json", "flight.csv"):
        assert (tmp_path / name).read_bytes() == (runs[0] / name).read_bytes()


def test_the_report_has_headlines_then_findings_then_each_plot(runs, tmp_path):
    _, summary = command("analyze", runs[0], "--out", tmp_path)
    text = visible_part(tmp_path / "report.html")
    parts = [
        f"{summary['position_rmse']:.4f} m",
        "tracking alone",
        "Mocap gap",
        "Why the error was largest",
        "Path against",
        "Position error",
    ]
    parts += ["rotor thrusts", "External force", "innovations", "Accelerometer spectrum"]
    parts += ["NMPC solve time", "Timeline"]
    places = [text.index(part) for part in parts]
    assert places == sorted(places)


def test_a_flight_that_ends_early_says_how_little_was_flown(tmp_path, capfd):
    record(tmp_path, duration=12.0, faults=["mocap-dropout@0.3+9"])
    _, summary = command("analyze", tmp_path, "--out", tmp_path)
    flown = summary["track_duration"]
    assert (summary["outcome"], 0.3 < flown < 1.5) == ("failsafe", True)
    assert summary["planned_duration"] == pytest.approx(12, abs=0.01)
    assert summary["flown_share"] == pytest.approx(flown / 12, abs=0.001)
    for text in (capfd.readouterr().err, visible_part(tmp_path / "report.html")):
        assert f"{flown:.1f} of 12.0 s" in text
        assert re.search(rf"{summary['position_rmse']:.4f} m on \d+% only", text)


def test_a_flight_that_is_refused_before_its_first_sample_says_why(runs, tmp_path):
    box = {"safety.fence_min": [-1, -1, 0], "safety.fence_max": [1, 1, 3]}
    summary = write_results(tmp_path, record(tmp_path, box, start="ground"))
    assert (summary["outcome"], summary["notices"]) == ("refused", [])
    assert "geofence" in summary["reason"]
    assert summary.keys() == write_results(runs[0]).keys()


def test_a_whole_flight_has_flown_all_of_its_trajectory(runs):
    assert write_results(runs[0])["flown_share"] == 1


def test_the_references_velocity_and_heading_are_the_trajectorys(tmp_path):
    settings = {"trajectory.heading": "fixed", "trajectory.heading_deg": -150}
    write_results(tmp_path, record(tmp_path, settings, duration=0.5, state="truth"))
    table = np.genfromtxt(tmp_path / "flight.csv", delimiter=",", names=True)[10:-10]
    assert np.hypot(table["ref_v_x"], table["ref_v_y"]) == pytest.approx(5, abs=0.005)
    assert table["ref_v_x"] == pytest.approx(table["v_x"], abs=0.05)
    assert np.degrees(table["ref_heading"]) == pytest.approx(-150, abs=0.5)


def test_the_header_names_each_inner_loop_that_flew(tmp_path):
    def change(lockstep):
        if lockstep.pilot.config.inner_loop == "indi":
            lockstep.pilot.configure({"inner_loop": "pid"})

    def refused(lockstep):
        if lockstep.pilot.mode == "track":
            lockstep.request(configure_request({"inner_loop": "none"}))

    for name, watch in (("a", change), ("b", refused)):
        record(tmp_path / name, duration=0.1, watch=watch, state="truth")
        write_results(tmp_path / name)
    assert "DFBC + PID ·" in visible_part(tmp_path / "a" / "report.html")
    assert "<p>DFBC + INDI ·" in visible_part(tmp_path / "b" / "report.html")


def test_the_spectrum_shows_a_rotors_line_at_its_speed(runs):
    bag = Bag(runs[1])
    vibration = Case(bag, bag.config()).vibration
    above = vibration.frequencies > 30
    peak = vibration.frequencies[above][vibration.densities[:, 0].mean(axis=0)[above].argmax()]
    assert peak == pytest.approx(vibration.rotor_speed.mean() / (2 * np.pi), abs=15)


def test_several_bags_are_compared_with_the_keys_that_differ(runs, tmp_path):
    status, result = command("analyze", *runs, "--out", tmp_path)
    text = visible_part(tmp_path / "report.html")
    assert (status, [flight["bag"] for flight in result["flights"]]) == (0, list(map(str, runs)))
    assert all(f"{flight['position_rmse']:.4f} m" in text for flight in result["flights"])
    assert "<td>controller</td><td>nmpc</td><td>dfbc</td></tr></table>" in text
    assert "references differ" not in text
    assert (tmp_path / "flight-2" / "flight.csv").exists()


def test_a_comparison_never_moves_the_bags_that_it_reads(runs, tmp_path):
    bags = [shutil.copytree(runs[1], tmp_path / name) for name in ("flight-1", "flight-2")]
    status, result = command("analyze", *bags, "--out", tmp_path)
    assert (status, "--out" in result["error"]) == (2, True)
    assert sorted(tmp_path.iterdir()) == bags


def test_a_comparison_warns_when_the_references_differ(runs, tmp_path):
    record(tmp_path / "other", spec="ellipse:plane=horizontal,v=6,a=10,n=1")
    command("analyze", runs[0], tmp_path / "other", "--out", tmp_path)
    assert "references differ" in visible_part(tmp_path / "report.html")


@pytest.mark.parametrize("kept", ["/odom", "/mocap/pose"])
def test_another_stacks_bag_is_drawn_but_given_no_error(runs, tmp_path, kept):
    bag = rewrite(runs[1] / "bag", tmp_path / "theirs", "sqlite3", {kept: "/their/topic"}.get)
    status, summary = command("analyze", bag, "--out", tmp_path)
    assert (status, summary["position_rmse"], summary["outcome"]) == (0, None, None)
    assert summary["max_speed"] == pytest.approx(5, abs=1)
    assert "From above" in visible_part(tmp_path / "report.html")


def test_a_bag_with_no_position_is_refused_with_its_topics(runs, tmp_path):
    bag = rewrite(runs[1] / "bag", tmp_path / "theirs", rename={"/imu/data_raw": "/imu"}.get)
    status, result = command("analyze", bag, "--out", tmp_path / "out")
    assert (status, "/imu (sensor_msgs/msg/Imu)" in result["error"]) == (2, True)
    assert not (tmp_path / "out").exists()


def test_text_from_a_bag_stays_text_in_page_table_and_terminal(tmp_path, capfd):
    text = f"=1+1</script>{MARKUP}"
    with Recorder(tmp_path, load_config()) as recorder:
        for stamp in (1.0, 2.0):
            recorder.write(topics.TRUTH, Truth(stamp))
            recorder.write(topics.STATUS, Status(stamp, text, text, armed=True, warning=text))
        recorder.write(topics.EVENTS, Event(1.0, text, text))
        recorder.write(topics.JOURNAL, journal.fault(1.0, text, begins=True))
        recorder.write(topics.JOURNAL, journal.end(2.0, text, 1.0, text))
    command("analyze", tmp_path, "--out", tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "<img src=x" not in page
    assert "=1+1</script>" not in page
    assert text in unescape(visible_part(tmp_path / "report.html"))
    assert "=1+1" not in (tmp_path / "flight.csv").read_text()
    assert "\x1b" not in capfd.readouterr().err


def test_thinning_a_long_series_keeps_its_spikes():
    values = np.zeros(300_000)
    values[[5, 123_457, 299_999]] = np.nan, 9.0, -4.0
    trace = line("", np.arange(300_000.0), values)
    assert len(trace["x"]) <= 8000
    assert (trace["x"][np.nanargmax(trace["y"])], np.nanmin(trace["y"])) == (123_457, -4.0)


@pytest.mark.slow
def test_a_browser_draws_and_zooms_the_page_offline_and_runs_no_name(runs, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)
    if browser is None:
        pytest.skip("Chromium is not installed")
    command("analyze", *runs, "--out", tmp_path)
    head, _, tail = (tmp_path / "report.html").read_text().rpartition("</body>")
    (tmp_path / "probed.html").write_text(head + PROBE + tail)
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--virtual-time-budget=30000", "--dump-dom", (tmp_path / "probed.html").as_uri()]
    dom = subprocess.run([browser, *flags], capture_output=True, text=True, timeout=300, check=True)
    seen = json.loads(unescape(re.search(r"PROBE(\{.*\})PROBE", dom.stdout)[1]))
    assert (seen["errors"], seen["title"], seen["images"], seen["fetched"]) == (
        [],
        "Comparison",
        0,
        0,
    )
    assert seen["plots"] == seen["figures"] == 7
    assert seen["ranges"] == [[1.2, 1.4]] * 5
    assert f"{MARKUP} (dfbc)" in seen["legend"]
