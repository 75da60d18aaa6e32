"""Find the class that `FILE.py:Class` or `package.module:Class` names.

Only `load` runs a user's code, and only what the user has typed on this computer is passed to it.
The stages ask for `loaded`, so a name in a bag or in a ROS parameter call imports nothing.
"""

import hashlib
import sys
import traceback
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

from agile_control.core.fingerprint import declare_process
from agile_control.errors import InputError

BUILT_IN = ("nmpc", "dfbc")

_classes: dict[str, tuple[str, type]] = {}  # by name: its source's fingerprint, and the class


def is_users(name: str) -> bool:
    """Whether this is a class of the user's, rather than one of ours."""
    return name not in BUILT_IN


def load(name: str) -> None:
    """Import a user's controller; a file again if it has changed. Ours need no loading."""
    if not is_users(name):
        return
    declare_process(is_ours=False)
    digest, (place, _, class_name) = fingerprint(name), name.rpartition(":")
    if name in _classes and _classes[name][0] == digest:
        return
    try:
        module = _run(Path(place), digest) if place.endswith(".py") else import_module(place)
    except (Exception, SystemExit) as error:
        raise InputError(f"controller {name}: importing it raised {describe(error)}") from None
    found = getattr(module, class_name, None)
    if not isinstance(found, type):
        others = [key for key, value in vars(module).items() if _is_controller(value)]
        hint = f"; it has {', '.join(others)}" if others else ""
        raise InputError(f"controller {name}: {place} has no class {class_name}{hint}")
    if not _is_controller(found):
        raise InputError(f"controller {name}: the class has no update(state, reference)")
    _classes[name] = digest, found


def loaded(name: str) -> type:
    """The class that `load` has found."""
    if name not in _classes:
        raise InputError(
            f"controller {name} is not loaded: code is imported only when you name it on this"
            " computer, with --controller or in a configuration file, at start-up"
        )
    return _classes[name][1]


def fingerprint(name: str) -> str:
    """A digest of the file that holds a user's controller; empty for ours."""
    if not is_users(name):
        return ""
    place = name.rpartition(":")[0]
    try:
        source = Path(place).expanduser() if place.endswith(".py") else _file_of(place)
        return hashlib.sha256(source.read_bytes()).hexdigest()[:16]
    except OSError as error:
        raise InputError(f"controller {name}: cannot read {place}: {error.strerror}") from None


def describe(error: BaseException) -> str:
    """An exception of the user's code in one line, with the place where it was raised."""
    words = " ".join(f"{type(error).__name__}: {error}".removesuffix(": ").split())[:300]
    # No source is read, since this may run in the control loop.
    places = [(Path(f.f_code.co_filename), n) for f, n in traceback.walk_tb(error.__traceback__)]
    theirs = [(path, n) for path, n in places if Path(__file__).parents[1] not in path.parents]
    if isinstance(error, SyntaxError) or not theirs:
        return words
    path, line = [place for place in theirs if place[0] == theirs[0][0]][-1]
    return words if path.name.startswith("<") else f"{words} ({path.name}, line {line})"


def _is_controller(value: object) -> bool:
    return isinstance(value, type) and callable(getattr(value, "update", None))


def _file_of(module: str) -> Path:
    try:
        spec = find_spec(module)
    except (Exception, SystemExit) as error:
        raise InputError(f"controller {module}: importing it raised {describe(error)}") from None
    if spec is None or spec.origin is None:
        raise InputError(f"controller {module}: there is no such module. A file's name ends in .py")
    return Path(spec.origin)


def _run(path: Path, digest: str) -> ModuleType:
    """Run a file as a module that can import its neighbours, and hides no other module."""
    path = path.expanduser().resolve()
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    module = ModuleType(f"{path.stem}_{digest}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module
