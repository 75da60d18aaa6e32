"""The schema describes itself, and the manual is generated from it."""

from pathlib import Path

from agile_control.config.__main__ import with_key_tables
from agile_control.config.schema import keys

PAGE = Path(__file__).parents[2] / "docs" / "configuration.md"


def test_every_key_has_a_description_and_a_type():
    assert [key.name for key in keys() if not key.description or "value" in key.allowed] == []


def test_every_single_number_has_bounds():
    assert [key.name for key in keys() if key.allowed in ("number", "integer")] == []


def test_the_reference_page_is_current():
    text = PAGE.read_text("utf-8")
    assert text == with_key_tables(text), "run python -m agile_control.config docs/configuration.md"
