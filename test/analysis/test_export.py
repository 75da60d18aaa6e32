"""A report's plots and tables, saved for a paper."""

import csv
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
from recorded_flights import command, record

from agile_control.analysis import page, plots
from agile_control.analysis.page import Page

NAMES = [r"[_a$b$ \input{x} 5% & #^~<b>|", "=1+1", "*--set", "-0.5", "3 ± 1 m/s² 2° ✓✗"]


@pytest.fixture
def report(tmp_path):
    made, time = Page("Test"), np.arange(4.0)
    made.heading("Names")
    made.table(["Name", "Value"], [(name, 1) for name in NAMES])
    made.table(["Empty"], [])
    traces = [plots.line("_a$b$ <i>&", time, time**2), plots.line("other\x1b", time, -time)]
    plots.TimePlots(made).add("../Height; in words", "m", traces)
    made.write(tmp_path / "report.html")
    return tmp_path


def test_each_part_is_saved_in_each_format_and_text_stays_text(report):
    status, result = command("export", report)
    folder = report / "figures"
    names = ["names.tex", "names.csv", "names.2.tex", "names.2.csv", "height.pdf", "height.svg"]
    assert (status, result["files"]) == (0, [str(folder / name) for name in names])
    with (folder / "names.csv").open(encoding="utf-8") as file:
        cells = [row[0] for row in csv.reader(file)]
    assert cells == ["Name", NAMES[0], "'=1+1", *NAMES[2:]]
    texts = set(ElementTree.parse(folder / "height.svg").getroot().itertext())
    assert texts >= {"_a$b$ <i>&", "other?", "../Height [m]", "time [s]"}
    pdf = (folder / "height.pdf").read_bytes()
    assert pdf.startswith(b"%PDF") and b"/Type3" not in pdf
    assert dict(page.read(report / "report.html"))["height"].traces[0]["y"].tolist() == [0, 1, 4, 9]

    command("export", report, "--only", "names.csv")
    assert [path.name for path in (folder / "earlier-1").iterdir()] == ["names.csv"]


def test_latex_prints_the_cells_as_they_were(report):
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("needs pdflatex and pdftotext")
    command("export", report, "--format", "tex", "--out", report)
    body = r"\input{names.tex} \input{names.2.tex}"
    paper = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (report / "paper.tex").write_text(paper)
    run = {"cwd": report, "check": True, "timeout": 120, "capture_output": True, "text": True}
    subprocess.run(["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper"], **run)
    printed = subprocess.run(["pdftotext", "-layout", "paper.pdf", "-"], **run).stdout
    assert all(text in printed for text in (r"\input{x} 5% & #", "<b>|", "=1+1", "*--set"))


@pytest.mark.parametrize(
    ("damage", "options", "said"),
    [
        (lambda page: page, ["--only", "speed"], "nothing is named speed. It has: names"),
        (lambda page: page, ["--width", "0"], "--width must be"),
        (lambda page: page[: page.index(b'"bdata"')], [], "no whole report"),
        (lambda page: b"\xff\xfe", [], "no whole report"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(report, damage, options, said):
    (report / "report.html").write_bytes(damage((report / "report.html").read_bytes()))
    status, result = command("export", report, *options)
    assert (status, said in result["error"], (report / "figures").exists()) == (2, True, False)


def test_a_folder_without_a_report_is_told_how_to_get_one(tmp_path):
    assert "agile-control analyze" in command("export", tmp_path)[1]["error"]


def test_every_kind_of_plot_in_a_flights_report_is_drawn(tmp_path):
    record(tmp_path, duration=1.2)
    command("analyze", tmp_path, "--out", tmp_path)
    kinds = ("path-against", "from-above", "commanded-rotor", "gyro-spectrum", "timeline")
    _, result = command("export", tmp_path, "--format=svg", *(f"--only={kind}" for kind in kinds))
    texts = [" ".join(ElementTree.parse(file).getroot().itertext()) for file in result["files"]]
    labels = ("z [m]", "reference", "front left", "frequency [Hz]", "track")
    assert [label in text for label, text in zip(labels, texts, strict=True)] == [True] * 5
