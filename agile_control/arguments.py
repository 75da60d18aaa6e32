"""The command-line parser of every program in the package."""

import argparse
from typing import Any


class Parser(argparse.ArgumentParser):
    """Refuses a second value for an option that takes one, where argparse would drop the first."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        options["allow_abbrev"] = False
        super().__init__(*arguments, **options)
        self.register("action", None, _StoreOnce)


class _StoreOnce(argparse.Action):
    def __call__(self, parser: Any, args: argparse.Namespace, value: Any, *_: Any) -> None:  # type: ignore[override]
        first = vars(args).setdefault("_given", {}).setdefault(self.dest, value)
        if first is not value and first != value:
            raise argparse.ArgumentError(self, f"given twice, as {first} and as {value}")
        setattr(args, self.dest, value)


def count(text: str, least: int = 1) -> int:
    """An option's value as a whole number."""
    if not (text.isascii() and text.isdigit() and int(text) >= least):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {least} up")
    return int(text)
