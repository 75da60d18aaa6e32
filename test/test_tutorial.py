"""The tutorial's commands that need no vehicle and no second terminal work as they are written."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).resolve().parents[1]


@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_it_goes_from_init_to_a_learned_lap_and_a_figure(tmp_path):
    page = (REPOSITORY / "docs" / "tutorial.md").read_text("utf-8")
    blocks = re.findall(r"```sh\n(.*?)```", page[page.index("## 2.") : page.index("## 6.")], re.S)
    script = "".join(block for block in blocks if not re.search("--wait|console", block))
    (tmp_path / "examples").symlink_to(REPOSITORY / "examples")
    program = 'python=$0; agile-control() { "$python" -m agile_control "$@"; }\n'
    words = ["bash", "-ec", program + script, sys.executable]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=1700)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    # The rehearsal's board rings at first, and a flight that never calms it has 0.12 m.
    calibration = json.loads((tmp_path / "runs" / "calibration" / "summary.json").read_text())
    assert calibration["position_rmse"] < 0.06
    for name in ("first", "second"):
        summary = json.loads((tmp_path / "runs" / name / "summary.json").read_text())
        assert min(summary["gate_clearances"]) > 0
    figure = tmp_path / "runs" / "compare" / "figures" / "paired-differences.pdf"
    assert figure.read_bytes().startswith(b"%PDF")
