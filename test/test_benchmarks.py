"""The benchmarks' arithmetic and their model of a slow computer. Nothing here is timed."""

import subprocess
import sys

import pytest

from agile_control.config import load_config
from agile_control.reference import load_trajectory
from agile_control.sim.flight import fly
from benchmarks import margin, processes, results
from benchmarks.results import Figure, Row

pytestmark = pytest.mark.slow

TABLES = ("compute", "nodes", "margin", "bags")


def test_a_row_says_whether_its_target_is_met():
    ours, theirs = Figure("ours", "µs", 30.0, 90.0), Figure("theirs", "µs", 100.0, 400.0)
    assert Row(ours, theirs, at_most=0.2).cells()[3:] == ["0.3", "≤ 0.2 ×: **missed**"]
    assert Row(ours, theirs, at_most=0.3).met
    assert not Row(ours, ours, at_most=2, tail=True).met
    assert Row(theirs, ours, at_least=3).met and not Row(theirs, ours, at_least=4).met
    assert Row(ours, theirs).as_json()["met"] is None


def test_the_tail_of_a_rate_is_its_slow_end():
    assert Figure.of("", "", range(101), higher_is_better=True) == Figure("", "", 50, 1)


@pytest.mark.parametrize("name", TABLES)
def test_each_table_of_the_page_can_be_rewritten_alone(name):
    page = results.PAGE.read_text(encoding="utf-8")
    emptied = results.with_table(page, name, "")
    assert results.with_table(page, name, "new\n").replace("new\n<!--", "<!--") == emptied
    assert all(f"<!-- end of {other} -->" in emptied for other in TABLES)


@pytest.mark.ros
def test_all_that_the_slowed_nodes_wrap_is_still_there():
    words = [sys.executable, "-m", "benchmarks.slowed", "5", "onboard", "--help"]
    root = results.PAGE.parents[1]
    done = subprocess.run(words, cwd=root, capture_output=True, text=True, timeout=120)
    assert "--session" in done.stdout, done.stderr


def test_the_model_of_a_slow_computer_flies_as_lockstep_without_delay_and_worse_with():
    config = load_config(overrides={"controller": "dfbc"})
    trajectory = load_trajectory("track:lemniscate-b", config, duration=3.0)
    lockstep = margin.simulated_rmse(config, trajectory)
    assert margin.simulated_rmse(config, trajectory, outer=1e-18) == pytest.approx(
        lockstep, rel=0.02
    )
    assert margin.simulated_rmse(config, trajectory, outer=0.04, busy=0.02) > 1.5 * lockstep


def test_a_slow_computer_flies_better_for_measuring_its_delay():
    # With the vehicle filter, which learns the delay too, both flights are the same.
    config = load_config(overrides={"controller": "dfbc", "features.disturbance_observer": False})
    trajectory = load_trajectory("track:lemniscate-b", config, duration=3.0)
    blind, measuring = (
        margin.estimated_rmse(config, trajectory, 3.0, 4.0, measures) for measures in (False, True)
    )
    assert measuring < blind / 2


def test_a_slow_computer_does_not_make_the_yaw_oscillate_on_rotors_of_unknown_inertia():
    config = processes.lab_config("dfbc")
    trajectory = load_trajectory("track:lemniscate-b", config, duration=1.0)
    flown = []

    def watch(lockstep):
        pilot = lockstep.pilot
        if not flown:
            pilot.tick = margin.LateController(pilot, 0.02, 0.015, turnaround=0.014)
        flown.append(pilot.controller.watch.peaks()["oscillation"] > 1)

    flight = fly(config.updated({"simulation.command_delay": 0.014}), trajectory, watch=watch)
    assert flight.outcome == "completed" and not any(flown)


def test_the_nmpc_stays_on_a_fast_lap_with_50_ms_of_its_own_delay():
    config = processes.lab_config("nmpc")
    trajectory = load_trajectory("track:lemniscate-b", config, duration=3.0)
    assert margin.estimated_rmse(config, trajectory, 3.5, 4.5) < 15
