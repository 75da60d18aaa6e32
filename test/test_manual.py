"""The manual points only to pages, headings and files that exist."""

import re
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).resolve().parents[1]
PAGES = sorted([*REPOSITORY.glob("*.md"), *REPOSITORY.glob("docs/*.md")])
PACKAGE = REPOSITORY / "agile_control"
SOURCE_FOLDERS = (".ci", "benchmarks", "config", "docker", "examples", "firmware", "launch")
SOURCE_FOLDERS += ("agile_control", "docs", "msg", "requirements", "scripts", "srv", "test")
MADE_BY_USERS = ("runs/", "src/", "bag/", "flight-", "saved-flights/", "trajectories/")
MADE_BY_USERS += ("docker/.env", "figures/")
ROS_TYPE = re.compile(r"agile_control/((msg|srv|action)/)?[A-Z]\w+")


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    for link in re.findall(r"\]\((?!\w+://)([^)]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield link


def missing_paths(page):
    for code in re.findall(r"`([^`]+)`", prose(page)):
        for path in re.findall(r"(?<!\S)[\w.]+[\w.-]*/[\w./-]*(?!\S)", code):
            is_source = path.endswith(("/", ".py", ".c", ".h")) or (
                path.split("/")[0] in SOURCE_FOLDERS and not ROS_TYPE.fullmatch(path)
            )
            is_ours = is_source and not path.startswith(MADE_BY_USERS)
            if is_ours and not (REPOSITORY / path).exists() and not any(PACKAGE.rglob(path)):
                yield path


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_and_path_on_a_page_leads_somewhere(page):
    assert [*broken_links(page), *missing_paths(page)] == []


def test_a_stale_link_anchor_or_path_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# A `key`, named\n[a](#a-key-named) [b](#gone) [c](gone.md) [d](https://example.org)\n"
        "`core/model/` `link/port.py` `bash .ci/gone` `viz/flown` `runs/fit/`"
    )
    assert list(broken_links(page)) == ["#gone", "gone.md"]
    assert list(missing_paths(page)) == ["link/port.py", ".ci/gone"]
