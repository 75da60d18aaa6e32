"""Files as people save them give the same trajectory; broken ones name the line."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from trajectory_files import as_csv, helix, helix_csv, saved

from agile_control.config import load_config
from agile_control.errors import InputError
from agile_control.reference import load_trajectory
from agile_control.reference.formats import table
from agile_control.reference.trajectory import FLAT

CLEAN = helix_csv()
HEADER, BODY = CLEAN.split("\n", 1)
WAYPOINTS = "x,y,z,heading\n0,0,1.5,0\n2.5,0,1.5,0.5\n2.5,2,2.25,1\n"
POLYNOMIAL = (
    ",".join(["duration", *(f"{axis}^{n}" for axis in ("x", "y", "z", "yaw") for n in range(8))])
    + ",\n"
    + ",".join(["2.5", "0", "0.5", *"0" * 14, "1.5", *"0" * 15])
    + ",\n"
)

FORMS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-be"),
    "legacy code page": lambda text: f"# Höhe in m\n{text}".encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "quoted decimal commas": lambda text: re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', text),
    "tabs": lambda text: text.replace(",", "\t"),
    "spaces": lambda text: text.replace(",", "  "),
    "padding": lambda text: text.replace(",", " , "),
    "quotes": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text),
    "upper case": str.upper,
    "title": lambda text: f"Lap 3, hall B\nColumns: t x y z\nsep=,\n\n{text}",
    "comments": lambda text: f"# t, x, y, z of a lap\n{text}# end\n",
    "code fence": lambda text: f"```csv\n{text}```\n",
    "header as a comment": lambda text: f"# {text}",
    "empty rows": lambda text: text.replace("\n", "\n\n,,,\n"),
    "trailing commas": lambda text: text.replace("\n", ",,\n"),
    "index column": lambda text: "".join(
        f"{row or ''},{line}\n" for row, line in enumerate(text.splitlines())
    ),
    "no last newline": str.rstrip,
}


def flown(folder, content):
    trajectory = load_trajectory(saved(folder, content))
    return trajectory.sample(np.linspace(0, trajectory.duration, 30))


@pytest.mark.parametrize("clean", [CLEAN, WAYPOINTS, POLYNOMIAL], ids=["samples", "points", "poly"])
@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_gives_the_same_trajectory(tmp_path, form, clean):
    assert np.array_equal(flown(tmp_path, FORMS[form](clean)), flown(tmp_path, clean))


@pytest.mark.parametrize(
    "header",
    [
        "time,x,y,z",
        "Time (s), X [m], Y [m], Z [m]",
        "t,Pos X,Pos Y,Pos Z",
        "t,x,y,z\ns,m,m,m",
        "time_s,x_m,y_m,z_m\ns,m,-,-",
        "#timestamp,tx,ty,tz",
        "t,x_des,y_des,z_des",
        "__time,/quad/pose/position/x,/quad/pose/position/y,/quad/pose/position/z",
    ],
)
def test_other_column_names_mean_the_same(tmp_path, header):
    assert np.array_equal(flown(tmp_path, f"{header}\n{BODY}"), flown(tmp_path, CLEAN))


@pytest.mark.parametrize("header", ["t [ms],x [mm],y (mm),z_mm", "t,x,y,z\nms,mm,mm,mm"])
def test_labelled_units_are_converted(tmp_path, header):
    times = 0.01 * np.arange(201)
    content = as_csv(header, 1000 * times, 1000 * helix(times), digits=3)
    assert flown(tmp_path, content)[:, :9] == pytest.approx(flown(tmp_path, CLEAN)[:, :9], abs=1e-5)


def with_line(number, text):
    lines = CLEAN.splitlines()
    lines[number - 1] = text
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_line(7, "0.05,,0.3,2"), "line 7: p_x is empty"),
        (with_line(7, "0.05,3,NaN,2"), "line 7: p_y is 'NaN'"),
        (with_line(7, "0.05,3,1e999,2"), "line 7: p_y is '1e999'"),
        (with_line(7, "0.05,3,#REF!,2"), "line 7: p_y is '#REF!'"),
        (with_line(7, "#DIV/0!,3,0.3,2"), "line 7: t is '#DIV/0!'"),
        (with_line(2, "#N/A,3,0,2"), "line 2: t is '#N/A'"),
        ("name,x,y,z\na,0,0,1\nb,1,0,1\nTotal,1,0,2\n", "line 4: .*totals"),
        ("north,east,down\n0,0,1\n1,0,1\n", "line 1: no header"),
        ("t,x,y,z\n0,0,0,0\n1,2,0,0\n", "runs along the floor .*--offset=0,0,0.5"),
        ("t,x,y,z\n0,0,0,-1\n1,2,0,-2\n", "dips 2.00 m .*z points down"),
        (with_line(7, "0.01,2.985,0.2995,2.005"), "line 7: time runs backwards"),
        (with_line(7, "0.04,2.985,0.2995,2.005"), "line 7: time stands still"),
        (with_line(7, "0.05,2,985,0.2995,2.005"), "line 7: 5 values"),
        (with_line(50, "0.48,1.72,3.45,2.048"), "line 50: the position jumps"),
        (with_line(9, HEADER), "line 9: t is 't'"),
        ("# title\n\n" + with_line(7, "0.05,,0.3,2"), "line 9: p_x is empty"),
        (CLEAN[:-14], "line 202: 3 values .* cut off"),
        (CLEAN[:-5], "line 202: .* cut off"),
        ("".join(np.delete(CLEAN.splitlines(True), range(50, 100))), "line 51: a gap of 0.51 s"),
        (CLEAN.replace(",", ";").replace("0.050000", "0,050000"), "line 7: .*one decimal mark"),
        (BODY, "line 1: no header"),
        (f"{HEADER}\n", "line 1: no rows"),
        ("", "is empty"),
        ("t,x,y\n0,0,0\n1,1,1\n", "no column p_z"),
        ("t,x,y,z,X\n0,0,0,1,0\n", "line 1: columns 2 and 5"),
        ("t,x [furlong],y,z\n0,0,0,1\n", "line 1: the unit 'furlong'"),
        ("t,x,y,z\n0,0,0,1\n", "line 2: .*at least two"),
        ("t,x,y,z\n0,0,0,1000\n1,2000,0,1000\n", r"line 3: .*x \[mm\]"),
        ("x,y,z,yaw\n0,0,1,0\n1,0,1,90\n", "line 3: .*heading_deg"),
        ("t,x,y,z,qw,qx,qy,qz\n0,0,0,1,1,0,0,0\n1,1,0,1,2,0,0,0\n", "line 3: the quaternion"),
        ("t,x,y,z\n0,0,0,1\n1e9,1,0,1\n", "over the limit of 14400 s"),
        (b"PK\x03\x04rest", "save it as CSV"),
        (bytes(range(256)), "not a text file"),
        (f"{HEADER}\n{'1' * 200_000}\n", "line 2: over the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_broken_file_is_refused_with_the_place_and_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=rf"lap\.csv.*{message}"):
        load_trajectory(saved(tmp_path, content))


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        ("gate,x,y,z\nA,0,0,1\n#2,1,0,1\nC,1,1,1\n", "line 3: this row starts as a comment"),
        ("x,y,z,duration\n0,0,1,0\n1,0,1,3\n", "columns not used: duration"),
        ("0,0,1\n1,0,1\n", "taken as x, y, z"),
        ("x,y,z\n0,0,0\n0,0,1\n2,0,1\n2,0,0\n", "within 0.00 m of the floor"),
        (as_csv("t,x,y,z,yaw", range(9), np.ones((9, 3)), range(9)), "read as radians"),
    ],
)
def test_what_is_assumed_or_left_out_gets_a_notice(tmp_path, content, notice):
    assert notice in "\n".join(load_trajectory(saved(tmp_path, content)).notices)


def test_an_oversized_file_is_refused_unread(tmp_path):
    path = saved(tmp_path, CLEAN)
    with path.open("ab") as file:
        file.truncate(table.SIZE_LIMIT + 1)
    with pytest.raises(InputError, match="over the limit of 1000 MB"):
        load_trajectory(path)


def test_line_numbers_hold_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "_BLOCK", 15)
    with pytest.raises(InputError, match="line 180: p_z is empty"):
        load_trajectory(saved(tmp_path, with_line(180, "1.78,1,1,")))


def test_a_missing_file_is_offered_its_neighbour(tmp_path):
    saved(tmp_path, CLEAN)
    with pytest.raises(InputError, match=r"no such file; did you mean lap\.csv"):
        load_trajectory(tmp_path / "lpa.csv")


@settings(max_examples=150)
@given(
    st.sampled_from([helix_csv(20), "t,x,y,z\n0,0,0,1\n1,1,0,1\n2,1,1,2\n", POLYNOMIAL]),
    st.floats(0, 1),
    st.integers(0, 12),
    st.text(',;\t\n" .-e0129#[]{:x\0', max_size=5),
)
def test_a_damaged_file_loads_or_is_refused(tmp_path_factory, clean, place, removed, added):
    at = int(place * len(clean))
    try:
        flat = flown(tmp_path_factory.getbasetemp(), clean[:at] + added + clean[at + removed :])
    except InputError as error:
        assert "lap.csv" in str(error)
    else:
        assert np.isfinite(flat).all()


EUROC = (
    "#timestamp{unit}, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [],"
    " q_RS_z [], v_RS_R_x [m s^-1], v_RS_R_y [m s^-1], v_RS_R_z [m s^-1], b_w_RS_S_x [rad s^-1]"
)
TIMES = 0.01 * np.arange(201)
TURNED = np.tile([np.cos(0.25), 0, 0, np.sin(0.25)], (201, 1))  # to a heading of 0.5


def assert_is_the_turned_helix(path):
    trajectory = load_trajectory(path)
    flat = trajectory.sample(TIMES)
    assert trajectory.duration == pytest.approx(2.0, abs=1e-5)
    assert flat[:, FLAT.position] == pytest.approx(helix(TIMES), abs=1e-3)
    assert flat[:, FLAT.heading] == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize(("unit", "start"), [("", 1403636580838555648), ("", 0), (" [ns]", 10**18)])
def test_a_euroc_file_is_read_in_nanoseconds(tmp_path, unit, start):
    rows = as_csv("", helix(TIMES), TURNED, helix(TIMES, 1), 0 * TIMES).splitlines()[1:]
    lines = [f"{start + 10**7 * number},{row}\n" for number, row in enumerate(rows)]
    assert_is_the_turned_helix(saved(tmp_path, EUROC.format(unit=unit) + "\n" + "".join(lines)))


@pytest.mark.parametrize("head", ["", "# ground truth\n", "# timestamp tx ty tz qx qy qz qw\n"])
def test_a_tum_file_is_read_with_or_without_its_header(tmp_path, head):
    rows = as_csv("", 1305031098.6659 + TIMES, helix(TIMES), np.roll(TURNED, -1, axis=1))[1:]
    assert_is_the_turned_helix(saved(tmp_path, head + rows.replace(",", " "), "poses.txt"))


@pytest.mark.parametrize("bad", ["3.0", "nan", ""])
def test_a_bad_quaternion_matters_only_if_it_gives_the_heading(tmp_path, bad):
    text = as_csv("t,x,y,z,q_w,q_x,q_y,q_z", TIMES, helix(TIMES), TURNED)
    path = saved(tmp_path, text.replace(f"{TURNED[0, 0]:.6f}", bad, 1))
    with pytest.raises(InputError, match="line 2"):
        load_trajectory(path)
    fixed = load_trajectory(path, load_config(overrides={"trajectory.heading": "fixed"}))
    assert not fixed.sample(TIMES)[:, FLAT.heading].any()
