"""The progress bar of the commands that work through a bag."""

from functools import partial

from tqdm import tqdm

# On stderr, and only if that is a terminal and the work takes a while.
progress = partial(
    tqdm, leave=False, disable=None, delay=0.5, bar_format="{l_bar}{bar}| {elapsed}<{remaining}"
)
