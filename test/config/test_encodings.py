"""Files read alike in every encoding that Windows, a spreadsheet or an editor saves."""

import math

import pytest

from agile_control.config.text import read_text
from agile_control.reference import load_trajectory

ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_very_short_file_with_one_sign_is_read_whole(tmp_path, encoding):
    for form in ("# {}\na: 1", "# {}\na: 1\n", "mass: 1 # m{}\n", "t [{}s],x,y,z\n0,0,0,1\n"):
        for text in map(form.format, "°µ²"):
            (tmp_path / "file").write_text(text, encoding)
            assert read_text(tmp_path / "file", 1000) == text


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_units_in_a_spreadsheets_header_take_effect(tmp_path, encoding):
    path = tmp_path / "points.csv"
    path.write_text("t [µs];x;y;z;yaw [°]\n0;0;0;1,5;0\n2000000;2;0;1,5;45\n", encoding)
    trajectory = load_trajectory(path)
    assert (trajectory.duration, trajectory.sample(2)[0, 15]) == pytest.approx((2, math.pi / 4))
