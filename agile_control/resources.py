"""The files that ship beside the code: in a checkout, a pip install or a colcon install."""

from pathlib import Path

from agile_control.errors import SetupError


def share_path(name: str) -> Path:
    """A shipped file or folder, named as in the repository: `config`, `launch`, `msg`..."""
    parents = Path(__file__).resolve().parents
    for folder in (parents[1], *(parent / "share" / "agile_control" for parent in parents)):
        if (folder / "package.xml").is_file():
            return folder / name
    raise SetupError(f"share/agile_control was not found above {parents[0]}. Install it again.")
