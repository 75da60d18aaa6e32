"""Rewrite the tables of keys in docs/configuration.md."""

from itertools import groupby
from pathlib import Path
from typing import Any

from agile_control.arguments import Parser
from agile_control.config.keys import Key
from agile_control.config.schema import Config, keys

MARKER = "<!-- Generated from the schema: python -m agile_control.config docs/configuration.md -->"


def with_key_tables(page: str) -> str:
    """The page with everything after `MARKER` written afresh."""
    lines = [page.partition(MARKER)[0] + MARKER]
    defaults = Config()
    ordered = sorted(keys(), key=lambda key: "." in key.name)
    for section, members in groupby(ordered, lambda key: key.name.rpartition(".")[0].split(".")[0]):
        lines += ["", f"### `{section}`" if section else "### Top level", ""]
        if section:
            lines += [str(type(getattr(defaults, section)).__doc__).splitlines()[0], ""]
        lines += ["| Key | Default | Meaning |", "|---|---|---|"]
        for key in members:
            name, default = key.name.removeprefix(f"{section}."), _as_yaml(key.default)
            cells = [f"`{name}`", f"`{default}` {key.unit}", f"{key.description} {_range(key)}"]
            lines.append(f"| {' | '.join(cell.strip() for cell in cells)} |")
    return "\n".join(lines) + "\n"


def _range(key: Key) -> str:
    """The choices, or the bounds of a number whose range does not begin at zero."""
    if key.choices:
        return f"({', '.join(key.choices)})"
    low = key.bounds.get("ge", key.bounds.get("gt"))
    high = key.bounds.get("le", key.bounds.get("lt"))
    return f"({low:.10g}…{high:.10g})" if low and high else ""


def _as_yaml(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_as_yaml, value))}]"
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    return f"{value:.10g}" if isinstance(value, float) else str(value) or '""'


if __name__ == "__main__":
    parser = Parser(prog="python -m agile_control.config", description=__doc__)
    parser.add_argument("page", type=Path, help="docs/configuration.md")
    page = parser.parse_args().page
    page.write_text(with_key_tables(page.read_text("utf-8")), "utf-8")
