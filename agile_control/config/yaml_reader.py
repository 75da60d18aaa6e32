"""YAML with line numbers, the numbers of YAML 1.2, and limits on what a file may cost."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from agile_control.config.text import MEGABYTE, plain_name, quoted, read_text
from agile_control.errors import InputError

SIZE_LIMIT = MEGABYTE
DEPTH_LIMIT = 20
VALUE_LIMIT = 100_000  # counted with every alias written out

_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")
_FLOAT = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
# 1,500 is left as text, because its comma may mark thousands.
_DECIMAL_COMMA = re.compile(
    r"(?![-+]?[1-9][0-9]{0,2},[0-9]{3}$)[-+]?[0-9]+,[0-9]+([eE][-+]?[0-9]+)?"
)
_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class Node(NamedTuple):
    """A scalar, a list of nodes or a dictionary of nodes, and where it stands."""

    value: Any
    source: str
    line: int
    size: int = 1
    depth: int = 0

    @property
    def place(self) -> str:
        """As a message names it."""
        return f"{self.source}, line {self.line}"

    def error(self, cause: str) -> InputError:
        """To raise."""
        return InputError(f"{self.place}: {cause}")

    def plain(self) -> Any:
        """The value without line numbers."""
        if isinstance(self.value, dict):
            return {name: node.plain() for name, node in self.value.items()}
        if isinstance(self.value, list):
            return [node.plain() for node in self.value]
        return self.value


def read_yaml(path: Path) -> Node:
    """The one document of a YAML file."""
    return parse_yaml(read_text(path, SIZE_LIMIT), str(path))


def parse_yaml(text: str, source: str) -> Node:
    """The one document of a text. Keys come back in lower case with underscores."""
    tabs = "\t" in text
    text = re.sub(r"(?m)^```\w*$", "", text)
    # YAML forbids tabs and no-break spaces as indentation; editors and web pages bring both.
    text = text.replace("\xa0", " ").replace("\u2212", "-").rstrip("\x1a").expandtabs(8)
    try:
        return _Builder(text, source).document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        since = error.context_mark
        context = f" ({error.context}, from line {since.line + 1})" if since else ""
        hint = "; a title needs a # before it" if "mapping values" in str(error.problem) else ""
        hint = "; indent with spaces or with tabs, not both" if tabs else hint
        cause = f"not valid YAML: {error.problem}{context}{hint}"
    except (yaml.YAMLError, UnicodeError):
        bad = re.search(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]", text)
        line = text.count("\n", 0, bad.start() if bad else 0) + 1
        cause = "holds a character that is not text"
    raise InputError(f"{source}, line {line}: {cause}")


def scalar(text: str) -> Any:
    """The number, truth value or nothing that unquoted text stands for; else the text."""
    if _INTEGER.fullmatch(text):
        return int(text)
    if _FLOAT.fullmatch(text) or _DECIMAL_COMMA.fullmatch(text):
        return float(text.replace(",", "."))
    if text.lower().lstrip("+-") in (".nan", ".inf"):
        return float(text.replace(".", ""))
    return _WORDS.get(text.lower(), text)


class _Builder:
    """Builds nodes from the parser's events, so that a limit stops the work when it is reached."""

    def __init__(self, text: str, source: str) -> None:
        self._events, self._source = yaml.parse(text, _Loader), source
        self._anchors: dict[str, Node] = {}
        self._count = 0

    def document(self) -> Node:
        roots = (self._node(one, 0) for one in self._events if isinstance(one, yaml.NodeEvent))
        found = [node for node in roots if node.value is not None]
        if len(found) > 1:
            raise found[1].error("a second document starts; remove the ---")
        return found[0] if found else Node(None, self._source, 1)

    def _node(self, event: Any, depth: int) -> Node:
        node = here = Node(None, self._source, event.start_mark.line + 1)
        if is_alias := isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise here.error(f"the alias *{event.anchor} has no complete anchor before it")
            node = self._anchors[event.anchor]
        self._count += node.size
        if self._count > VALUE_LIMIT:
            raise here.error(f"over the limit of {VALUE_LIMIT} values, aliases included")
        if depth + node.depth > DEPTH_LIMIT:
            raise here.error(f"nested deeper than the limit of {DEPTH_LIMIT} levels")
        if is_alias:
            return node
        if event.tag and not re.fullmatch(r"tag:yaml.org,2002:(str|int|float|seq|map)", event.tag):
            raise here.error(f"the tag {quoted(event.tag)} is not read; write plain values")
        if isinstance(event, yaml.ScalarEvent):
            node = here._replace(value=event.value if event.style else scalar(event.value))
        else:
            items = []
            while not isinstance(inner := next(self._events), yaml.CollectionEndEvent):
                items.append(self._node(inner, depth + 1))
            value = _mapping(items) if isinstance(event, yaml.MappingStartEvent) else items
            levels = 1 + max((item.depth for item in items), default=0)
            node = here._replace(value=value, size=1 + sum(i.size for i in items), depth=levels)
        self._anchors[event.anchor] = node
        return node


def _mapping(items: list[Node]) -> dict[str, Node]:
    merged: dict[str, Node] = {}
    own: dict[str, Node] = {}
    for key, node in zip(items[::2], items[1::2], strict=True):
        if isinstance(key.value, list | dict):
            raise key.error("a key must be a name")
        if (name := plain_name(str(key.value))) == "<<":
            for base in reversed(node.value if isinstance(node.value, list) else [node]):
                if not isinstance(base.value, dict):
                    raise key.error("<< takes a group of keys")
                merged |= base.value
        elif name in own:
            raise key.error(f"{name} was already given on line {own[name].line}")
        else:
            own[name] = node._replace(line=key.line)
    return merged | own
