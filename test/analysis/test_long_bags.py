"""A long bag takes little memory and shows its progress. `make bench ARGS=bags` flies one."""

import gc
import io
import shutil
import sys
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from recorded_flights import command, record
from scipy.spatial.transform import Rotation

from agile_control.analysis.case import Case
from agile_control.analysis.findings import findings
from agile_control.analysis.identify.parts import LONGEST, informative_parts
from agile_control.analysis.replay import Replay
from agile_control.analysis.replay_results import Differences
from agile_control.analysis.sensor_log import SensorLog
from agile_control.core.messages import topics
from agile_control.logs import contents, table
from agile_control.logs.bag import Bag
from agile_control.logs.progress import progress
from agile_control.logs.table import Scratch, StoredColumn, Table


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    return [record(folder / str(length), duration=length).folder for length in (0.1, 1.1)]


@pytest.fixture
def all_on_disk(monkeypatch):
    """Short flights are stored as long ones are."""
    monkeypatch.setattr(table, "HELD", 0)
    monkeypatch.setattr(contents, "_BATCH", 250)
    monkeypatch.setattr(table, "_LEAST_FREE", 0)


def analysed(bag):
    case = Case(bag, bag.config())
    return case, findings(case)


def replayed(bag):
    differences = Differences(Replay(bag, lambda config: config))
    assert differences.summary["first_difference_at"] is None
    return differences


@pytest.mark.parametrize(
    ("work", "most"), [(lambda bag: bag, 200), (analysed, 600), (replayed, 500)]
)
def test_few_bytes_are_held_for_each_tick(runs, all_on_disk, work, most):
    """Its messages decode to 1,600 bytes. 0.7 GB is 1,150 for each tick of twenty minutes."""

    def held(run):
        tracemalloc.start()
        try:
            result = work(bag := Bag(run))
            gc.collect()
            return len(bag.table(topics.STATE)), tracemalloc.get_traced_memory()[0], result
        finally:
            tracemalloc.stop()

    work(Bag(runs[0]))  # fills the caches
    (few, least, _), (many, more, _) = map(held, runs)
    assert (more - least) / (many - few) < most


@pytest.mark.parametrize("is_full", [False, True])
def test_columns_come_back_whole_and_a_full_disk_is_spared(all_on_disk, monkeypatch, is_full):
    if is_full:
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=-1))
        monkeypatch.setattr(table.os, "pwrite", None)
    values = np.random.default_rng(0).normal(size=(5000, 3))
    column, chosen = StoredColumn(Scratch(), values), np.array([4999, 7, 125, 7])
    for rows in np.split(values, [1, 1, 125, 4000]):
        column.extend(rows)
    stored = Table({"log_time": np.arange(5000), "position": column})
    assert np.array_equal(stored["position"], values)
    assert np.array_equal(stored.columns["position"][124:251], values[124:251])
    assert np.array_equal(stored.rows(chosen)["position"], values[chosen])
    assert stored.rows(np.zeros(5000, bool))["position"].shape == (0, 3)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_only_a_terminal_is_shown_the_progress(runs, tmp_path, monkeypatch, is_terminal):
    monkeypatch.setitem(progress.keywords, "delay", 0)
    monkeypatch.setattr(sys, "stderr", stderr := io.StringIO())
    stderr.isatty = lambda: is_terminal
    command("replay", runs[0], "--out", tmp_path)
    for step in ("reading", "estimator", "controller", "flight.csv"):
        assert (f"{step}:   0%|" in stderr.getvalue()) == is_terminal


def test_a_long_logs_parts_hold_each_kind_of_motion_and_no_glitch_or_handling():
    time, random = np.arange(60_000) / 100, np.random.default_rng(0)
    gyro, accel, positions = random.normal(size=(3, len(time), 3)) * [[[0.01]], [[0.1]], [[1e-4]]]
    flying = time > 100

    def wave(start, length):
        return np.sin(6 * time) * (time > start) * (time < start + length)

    gyro += 30 * wave(10, 80)[:, None]  # carried about by hand
    gyro[:, :2] += 3 * wave(100, 200)[:, None]
    gyro[:, 2] += wave(404, 5)
    positions[:, 2] += 0.3 * wave(523, 4)
    positions[35_000] = gyro[45_000] = 1e3
    readings = accel, gyro, np.ones_like(flying), flying, {}
    poses = time, positions, Rotation.identity(len(time)), True, True
    parts = informative_parts(SensorLog(Path(), time, *readings, *poses, []), flying, 4.0)

    def is_chosen(instant):
        return any(0 <= instant - part.start <= part.time[-1] for part in parts)

    assert sum(part.time[-1] for part in parts) <= LONGEST
    assert [is_chosen(t) for t in (406, 525, 350, 450, 50)] == [True, True, False, False, False]
    assert any(is_chosen(instant) for instant in range(110, 300, 20))
