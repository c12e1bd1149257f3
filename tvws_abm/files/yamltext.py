"""YAML text to plain data, with line numbers.

ruamel.yaml loads the tree. Its scalars stay text: the schema knows which of them are numbers, so `010` is ten and a
scenario may be named `007` or `no`.
"""

import json
import logging
import re
import warnings
from contextlib import suppress
from itertools import chain
from typing import Any

from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

from tvws_abm import limits
from tvws_abm.errors import InputError, KeyPath, dotted
from tvws_abm.files.numerals import is_ambiguous
from tvws_abm.text.words import key_name, shown

log = logging.getLogger(__name__)

_NULLS = {"", "~", "null", "Null", "NULL"}
_PLAIN_TAG = re.compile(r"tag:yaml.org,2002:(str|int|float|bool|null|timestamp|merge|value|yaml|seq|map)")
_BARE_NUMBERS = re.compile(r"\[[\d\s.,;eE+-]*\]")
_TOO_DEEP = f"is nested deeper than the limit of {limits.NESTING} levels; flatten it"


class QuotedText(str):
    """Text that was written in quotes or as a block. That matters only for attributes, where "1" is not a number."""


def parse_yaml(
    text: str, source: str, *, numbered: bool = True, note_commas: bool = True
) -> tuple[Any, dict[KeyPath, int]]:
    """The data, and the line of each key. `source` opens every error message.

    Keys are put in the standard form of `key_name`. With `numbered`, messages give the line too.
    With `note_commas`, a list such as [1,200], which might be meant as one number, is logged as a warning.
    """
    is_json = _is_json(text)
    text = text.replace("\t", " ") if is_json else _plain_indents(text)
    builder = _Builder(text, source, numbered, is_json, note_commas)
    try:
        return builder.document(), builder.lines
    except RecursionError:  # also from an alias inside its own anchor
        raise builder.error(None, _TOO_DEEP) from None
    except (YAMLError, AssertionError, ValueError, OverflowError) as error:
        if isinstance(error, InputError):
            raise
        if tab := re.search(r"(?m)^ *\t", text):
            line = text.count("\n", 0, tab.start()) + 1
            raise builder.error(line, "is indented with a tab, and other lines are not; indent with spaces") from None
        if "\t" in text:  # YAML allows tabs between words, but the parser does not
            return parse_yaml(text.replace("\t", " "), source, numbered=numbered, note_commas=note_commas)
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or str(error).partition("\n")[0]
        raise builder.error(
            mark.line + 1 if mark else None,
            f"is not valid YAML: {problem}. Check the indents and brackets here and just above; "
            "a key needs ': ' after it, and a title or comment needs '#' before it",
        ) from None


def _is_json(text: str) -> bool:
    with suppress(ValueError, RecursionError):
        return isinstance(json.loads(text), dict)
    return False


def _plain_indents(text: str) -> str:
    """The text with plain spaces in its indents and after colons, as YAML requires, and with none at line ends.

    Tab indents are left alone if other lines are indented with spaces, unless the text is one mapping in braces.
    """
    text = re.sub("(?m)^[ \u00a0]+", lambda indent: " " * len(indent[0]), text)
    text = re.sub(r"(?m)(?<![ \t])[ \t]+$", "", text)
    if text.lstrip().startswith("{") or not re.search(r"(?m)^ +[^\s#]", text):
        text = re.sub(r"(?m)^\t+", lambda indent: "  " * len(indent[0]), text)
    return re.sub("(?<=:)[\t\u00a0]", " ", text)


class _Builder:
    """Makes plain data of ruamel's nodes, and notes the line of each key."""

    def __init__(self, text: str, source: str, numbered: bool, is_json: bool, note_commas: bool) -> None:
        self.text = text
        self.source = source
        self.numbered = numbered
        self.is_json = is_json
        self.note_commas = note_commas
        self.lines: dict[KeyPath, int] = {}

    def error(self, line: int | None, problem: str, path: KeyPath = ()) -> InputError:
        where = f"{self.source}, line {line}" if line and self.numbered else self.source
        if path:
            where += f": {dotted(path)}"
        return InputError(f"{where}: {problem}.")

    def document(self) -> Any:
        """The value of the text's one document, or None. Empty documents are skipped, and a second one is refused."""
        for found in re.finditer(r"\[[^][]*\]", self.text):  # at once, since loading such a list takes long
            if found[0].count(",") > limits.TYPES:
                problem = f"has more entries than the limit of {limits.TYPES:,}; if they are types, merge close ones"
                raise self.error(self.text.count("\n", 0, found.start()) + 1, problem)
        with warnings.catch_warnings(action="ignore"):  # it warns if an anchor's name is used again, as YAML allows
            # The parser in C is far quicker, but needs a compiler on some systems, and refuses some valid text.
            roots = list(YAML(typ="safe", pure=True).compose_all(self.text))
        roots = [root for root in roots if not _is_null(root)]
        if len(roots) > 1:
            raise self.error(_line(roots[1]), "a second document starts here; keep one scenario to a file")
        if roots and _size(roots[0], {}) > limits.SCENARIO_BYTES:
            limit = f"{limits.SCENARIO_BYTES // 10**6} MB"
            raise self.error(None, f"with its aliases expanded, it passes the limit of {limit}; use fewer")
        return self.value(roots[0], ()) if roots else None

    def value(self, node: Node, path: KeyPath) -> Any:
        if not _PLAIN_TAG.fullmatch(str(node.tag)):
            raise self.error(_line(node), f"the tag {shown(node.tag)} is not allowed; write a plain value", path)
        if isinstance(node, ScalarNode):
            return self.scalar(node)
        if len(path) >= limits.NESTING:
            raise self.error(_line(node), _TOO_DEEP)
        if isinstance(node, MappingNode):
            return self.mapping(node, path)
        assert isinstance(node, SequenceNode)
        return self.sequence(node, path)

    def scalar(self, node: ScalarNode) -> str | None:
        # JSON writes characters beyond the basic plane as two escapes.
        text: str = node.value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
        if node.style:
            return QuotedText(text)
        if self.is_json and is_ambiguous(text):
            return text + "0"  # in JSON 1.000 is one, and a fourth decimal keeps it from reading as a thousand
        return None if _is_null(node) else text

    def mapping(self, node: MappingNode, path: KeyPath) -> dict[str, Any]:
        """A mapping. Keys that are merged in with `<<` yield to its own."""
        keys: dict[str, Any] = {}
        for name, inner in node.value:
            if not isinstance(name, ScalarNode) or _is_null(name):
                raise self.error(_line(name), "a key must be a plain name", path)
            key = key_name(self.value(name, path))
            here = (*path, key)
            if key in keys:
                raise self.error(_line(name), f"is given twice (also on line {self.lines[here]}); keep one", here)
            self.lines[here] = _line(name)
            keys[key] = self.value(inner, here)
        merged = keys.pop("<<", [])
        if not isinstance(merged, list):
            merged = [merged]
        for other in merged:
            if not isinstance(other, dict):
                raise self.error(self.lines[*path, "<<"], "'<<' can only merge sets of keys", path)
            keys = other | keys
        return keys

    def sequence(self, node: SequenceNode, path: KeyPath) -> list[Any]:
        """A list. Numbers in brackets may be separated by ';', as in [0,5; 1,5]."""
        items = []
        for at, inner in enumerate(node.value):
            if _line(inner) != _line(node) or not node.flow_style:
                self.lines[*path, at] = _line(inner)
            items.append(self.value(inner, (*path, at)))
        if self.is_json or not node.flow_style:
            return items
        written = re.sub(r"#.*", "", self.text[node.start_mark.index : node.end_mark.index])
        written = written[written.find("[") :]  # an anchor may come before it
        if not _BARE_NUMBERS.fullmatch(written):
            return items
        # To YAML every comma separates, so [0,5, 1,5] would silently be four numbers.
        if ";" in written:
            return [item.strip() for item in written[1:-1].split(";")]
        if re.search(r"\d,\d", written) and re.search(r"\d, +[\d+-]|\d,0\d\d\b", written):
            problem = "is ambiguous: some commas have a space after them and some do not, as inside a number"
            raise self.error(_line(node), f"{problem}. Write [0.5, 1000], or separate with ';'", path)
        if len(items) == 1 and re.search(r"\d\s+[1-9]", written):
            problem = f"{shown(' '.join(written.split()))} is ambiguous: is it one number, or several?"
            raise self.error(_line(node), f"{problem} Put commas between numbers, and no spaces inside one", path)
        if self.note_commas and re.fullmatch(r"\[\s*[1-9]\d{0,2}(,\d{3})+\s*\]", written):
            note = f"{written} is read as {len(items)} numbers. If it is one, write it without commas"
            log.warning("%s", self.error(_line(node), note, path))
        return items


def _size(node: Node, known: dict[Node, int]) -> int:
    """A node's characters, with its aliases expanded. An alias is its anchor's node again, so its size is `known`."""
    if isinstance(node, ScalarNode):
        return 1 + len(node.value)
    if node not in known:
        parts = node.value if isinstance(node, SequenceNode) else chain.from_iterable(node.value)
        known[node] = 1 + sum(_size(part, known) for part in parts)
    return known[node]


def _is_null(node: Node) -> bool:
    return isinstance(node, ScalarNode) and not node.style and node.value in _NULLS


def _line(node: Node) -> int:
    return int(node.start_mark.line) + 1
