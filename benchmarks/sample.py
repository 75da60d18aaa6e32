"""What the benchmarks of many seeded flights share: their options, and the flying."""

import argparse
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from agile_control.study import workers

Item = TypeVar("Item")
Answer = TypeVar("Answer")


def sample_parser(description: str, count: int, of: str) -> argparse.ArgumentParser:
    """A parser with `--flights`, which counts `of`, and with `--seed` and `--jobs`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--flights", type=int, default=count, help=f"{of} (default {count})")
    parser.add_argument("--seed", type=int, default=0, help="of the first")
    parser.add_argument("--jobs", type=int, help="processes (default: one a core)")
    return parser


def seeds(args: argparse.Namespace) -> range:
    """The seeds that the options ask for."""
    return range(args.seed, args.seed + args.flights)


def answers(
    task: Callable[[Item], Answer], items: Sequence[Item], jobs: int | None
) -> Iterator[tuple[Item, Answer]]:
    """Each item with its answer, as its task ends. A task's error ends them all."""
    for item, answer in workers.run(task, items, jobs, None):
        if isinstance(answer, BaseException):
            raise answer
        yield item, answer
