"""Rewrite the tables of keys in the configuration page."""

from pathlib import Path

from agile_control.arguments import Parser
from agile_control.config.page import with_key_tables

if __name__ == "__main__":
    parser = Parser(prog="python -m agile_control.config", description=__doc__)
    parser.add_argument("page", type=Path, help="docs/configuration.md")
    page = parser.parse_args().page
    page.write_text(with_key_tables(page.read_text("utf-8")), "utf-8")
