"""Imports point one way, and the flight code stays free of ROS, clocks and threads."""

import ast
import re
import subprocess
import sys
from collections import defaultdict
from graphlib import TopologicalSorter
from importlib.metadata import packages_distributions
from importlib.util import resolve_name
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).resolve().parents[1]
LAYERS = [
    *("__init__", "__version__", "errors", "arguments", "resources", "core", "board keys"),
    *("config", "reference", "estimation", "control", "planning", "commander", "racing", "stages"),
    *("boards", "logs", "pilot", "twins", "sim", "nodes", "analysis", "study", "cli", "__main__"),
]
GENERATED = [["agile_control", name] for name in ("msg", "srv", "action")]
STAGES = ("estimation", "control", "planning", "commander", "stages", "boards", "pilot")
STAGES += ("twins",)
ROS = re.compile(r"rclpy|rcl_interfaces|builtin_interfaces|launch(_ros)?|ament_.*|.*_(msgs|srvs)")
CLOCKS_AND_THREADS = {"time", "datetime", "threading", "concurrent", "multiprocessing", "asyncio"}


def layer_of(name):
    """Of a name split at the dots. A board's folder spans three: its keys, driver and twin."""
    if name[1] != "boards":
        return name[1]
    if any("twin" in part for part in name[2:4]):
        return "twins"
    return "board keys" if {"keys", "__init__"} & set(name[2:4]) else "boards"


def imports_of(source, package):
    """Every name that the source imports, inside functions too, split at the dots."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ([*module.split("."), alias.name] for alias in node.names)


@pytest.fixture(scope="module")
def imports():
    """(file, its layer, an imported name) for the whole package."""
    found = []
    for path in sorted((REPOSITORY / "agile_control").rglob("*.py")):
        file = path.relative_to(REPOSITORY)
        layer = layer_of(file.with_suffix("").parts)
        if ["agile_control", layer] not in GENERATED:
            names = imports_of(path.read_text(), ".".join(file.parts[:-1]))
            found += [(str(file), layer, name) for name in names]
    return found


def test_relative_and_deferred_imports_are_seen():
    source = "def late():\n    from ..sim import world\n    import rclpy.node\n"
    assert list(imports_of(source, "agile_control.control")) == [
        ["agile_control", "sim", "world"],
        ["rclpy", "node"],
    ]


def test_a_module_imports_only_its_own_and_earlier_layers(imports):
    assert not [
        f"{file} imports {'.'.join(name)}"
        for file, layer, name in imports
        if name[0] == "agile_control"
        and name[:2] not in (["agile_control"], *GENERATED)
        and LAYERS.index(layer_of(name)) > LAYERS.index(layer)
    ]


def test_only_the_simulator_imports_a_twin_and_only_the_table_names_a_board(imports):
    boards = {path.parent.name for path in REPOSITORY.glob("agile_control/boards/*/keys.py")}
    assert len(boards) >= 3
    for file, layer, name in imports:
        if name[:2] == ["agile_control", "boards"]:
            assert layer_of(name) != "twins" or layer in ("twins", "sim"), file
            homes = f"agile_control/boards/{name[2]}/", "agile_control/config/link.py"
            assert name[2] not in boards or file.startswith(homes), file


def test_only_the_nodes_import_ros(imports):
    assert not [
        f"{file} imports {'.'.join(name)}"
        for file, layer, name in imports
        if layer != "nodes" and (ROS.fullmatch(name[0]) or name[:2] in GENERATED)
    ]


@pytest.mark.ros
def test_no_process_of_a_real_flight_loads_the_simulator():
    from agile_control.nodes.main import CLASSES

    modules = [path.partition(":")[0] for name, path in CLASSES.items() if name != "sim"]
    names = ", ".join(
        f"agile_control.nodes.{name}" for name in [*modules, "process", "controller.loader"]
    )
    loaded = subprocess.check_output(
        [sys.executable, "-c", f"import sys, {names}; print(*sys.modules)"], text=True, timeout=120
    ).split()
    assert "agile_control.stages" in loaded and "agile_control.sim" not in loaded
    assert not [name for name in loaded if "twin" in name]


def test_stages_read_no_clock_and_start_no_thread(imports):
    assert not [
        f"{file} imports {name[0]}"
        for file, layer, name in imports
        if layer in STAGES and name[0] in CLOCKS_AND_THREADS
    ]


def test_every_library_that_the_package_imports_is_a_requirement(imports):
    text = (REPOSITORY / "requirements" / "base.txt").read_text()
    required = set(re.findall(r"^[\w-]+", text, re.MULTILINE)) | {"dask", "distributed"}  # optional
    providers = packages_distributions()
    libraries = {name[0] for _, _, name in imports} - {"agile_control", *sys.stdlib_module_names}
    assert not [
        library
        for library in libraries
        if not ROS.fullmatch(library)
        and not required
        & {name.lower().replace("_", "-") for name in providers.get(library, [library])}
    ]


def test_no_modules_import_each_other_in_a_circle(imports):
    """Imports that are deferred, or only for types, count too."""
    graph = defaultdict(set)
    for file, _, name in imports:
        places = [Path(*name[:length]) for length in range(len(name), 0, -1)]
        files = [each for at in places for each in (at.with_suffix(".py"), at / "__init__.py")]
        if found := next((each for each in files if (REPOSITORY / each).exists()), None):
            graph[file].add(str(found))
    assert "agile_control/control/plan.py" in graph["agile_control/planning/planner.py"]
    TopologicalSorter(graph).prepare()  # its error lists the circle


def test_the_only_c_in_the_package_is_one_short_shim():
    package = REPOSITORY / "agile_control"
    shim = package / "control" / "nmpc" / "shim.c"
    assert list(package.rglob("*.[ch]")) == [shim]
    assert len(shim.read_text().splitlines()) <= 150
    with_c = [path.name for path in package.rglob("*.py") if "#include <" in path.read_text()]
    assert sorted(with_c) == ["computer.py", "kernel.py"]  # the compiler's probe, and the glue
