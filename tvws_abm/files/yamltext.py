"""YAML text to plain data, with line numbers.

The tree is built from parser events so that limits hold while it grows, and scalars stay text: the
schema knows which of them are numbers, so `010` is ten and a scenario may be named `007` or `no`.
"""

import json
import logging
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from ruamel.yaml import YAML, YAMLError, events

from tvws_abm import limits
from tvws_abm.errors import InputError, KeyPath, dotted
from tvws_abm.files.numerals import is_ambiguous
from tvws_abm.text.words import key_name, shown

log = logging.getLogger(__name__)

_MOST_KEYS = 10_000  # in one mapping, which messages call a set of keys
_NULLS = {"", "~", "null", "Null", "NULL"}
_TAGS = {None, "!", *(f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "null", "seq", "map"))}
_PUNCTUATION = re.compile(r"""[][{},'"#]""")
_BARE_NUMBERS = re.compile(r"\[[\d\s.,;eE+-]*\]")


class QuotedText(str):
    """Text that was written in quotes or as a block. That matters only for attributes, where "1" is not a number."""


class _Anchor(NamedTuple):
    """A value that aliases can refer to."""

    value: Any
    size: int  # its characters, with aliases expanded
    height: int  # how many levels of lists and mappings it has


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
    """Builds plain data from the parser's events, and notes the line of each key."""

    def __init__(self, text: str, source: str, numbered: bool, is_json: bool, note_commas: bool) -> None:
        self.text = text
        self.source = source
        self.numbered = numbered
        self.is_json = is_json
        self.note_commas = note_commas
        # The parser in C is far quicker, but needs a compiler on some systems, and refuses some valid text.
        self.events: Iterator[Any] = iter(YAML(typ="safe", pure=True).parse(text))
        self.lines: dict[KeyPath, int] = {}
        self.anchors: dict[str, _Anchor] = {}
        self.size = 0  # characters so far, with aliases expanded
        self.deepest = 0  # the deepest nesting within the value that is being built

    def error(self, line: int | None, problem: str, path: KeyPath = ()) -> InputError:
        where = f"{self.source}, line {line}" if line and self.numbered else self.source
        if path:
            where += f": {dotted(path)}"
        return InputError(f"{where}: {problem}.")

    def document(self) -> Any:
        """The value of the text's one document, or None. Empty documents are skipped, and a second one is refused."""
        found = None
        for event in self.events:
            if not isinstance(event, events.NodeEvent):
                continue
            value = self.node(event, ())
            if value is None:
                continue
            if found is not None:
                raise self.error(_line(event), "a second document starts here; keep one scenario to a file")
            found = value
        return found

    def node(self, event: Any, path: KeyPath) -> Any:
        """The value that begins with this event."""
        value: Any
        if isinstance(event, events.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.error(
                    _line(event), f"the alias {shown(event.anchor)} has no finished anchor before it", path
                )
            value, size, height = self.anchors[event.anchor]
            self.grow(event, size, len(path) + height)
            return value
        if event.tag not in _TAGS:
            raise self.error(_line(event), f"the tag {shown(event.tag)} is not allowed; write a plain value", path)
        # Measure this value's own size and depth, which an alias to it will add again.
        size_before = self.size
        deepest_before = self.deepest
        self.deepest = 0
        if isinstance(event, events.ScalarEvent):
            self.grow(event, len(event.value) + 1, len(path))
            # JSON writes characters beyond the basic plane as two escapes.
            text = event.value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
            value = text
            if event.style:
                value = QuotedText(text)
            elif text in _NULLS:
                value = None
            elif self.is_json and is_ambiguous(text):
                value = text + "0"  # in JSON 1.000 is one, and a fourth decimal keeps it from reading as a thousand
        elif isinstance(event, events.MappingStartEvent):
            self.grow(event, 1, len(path) + 1)
            value = self.mapping(path)
        else:
            self.grow(event, 1, len(path) + 1)
            value = self.sequence(event, path)
        if event.anchor:
            self.anchors[event.anchor] = _Anchor(value, self.size - size_before, self.deepest - len(path))
        self.deepest = max(self.deepest, deepest_before)
        return value

    def grow(self, event: Any, size: int, depth: int) -> None:
        """Count a value's size and depth toward the limits, and refuse it if it passes one."""
        self.size += size
        self.deepest = max(self.deepest, depth)
        if depth > limits.NESTING:
            raise self.error(_line(event), f"is nested deeper than the limit of {limits.NESTING} levels; flatten it")
        if self.size > limits.SCENARIO_BYTES:
            limit = f"{limits.SCENARIO_BYTES // 10**6} MB"
            raise self.error(_line(event), f"with its aliases expanded, it passes the limit of {limit}; use fewer")

    def mapping(self, path: KeyPath) -> dict[str, Any]:
        """The mapping that has just begun. Keys that are merged in with `<<` yield to its own."""
        keys: dict[str, Any] = {}
        while not isinstance(event := next(self.events), events.MappingEndEvent):
            written = self.node(event, path) if isinstance(event, events.ScalarEvent) else None
            if written is None:
                raise self.error(_line(event), "a key must be a plain name", path)
            if len(keys) == _MOST_KEYS:
                problem = f"has more keys than the limit of {_MOST_KEYS:,}; remove whatever is not a known key"
                raise self.error(_line(event), problem, path)
            key = key_name(written)
            here = (*path, key)
            if key in keys:
                raise self.error(_line(event), f"is given twice (also on line {self.lines[here]}); keep one", here)
            self.lines[here] = _line(event)
            keys[key] = self.node(next(self.events), here)
        merged = keys.pop("<<", [])
        if not isinstance(merged, list):
            merged = [merged]
        for other in merged:
            if not isinstance(other, dict):
                raise self.error(self.lines[*path, "<<"], "'<<' can only merge sets of keys", path)
            keys = other | keys
        return keys

    def sequence(self, start: Any, path: KeyPath) -> list[Any]:
        """The list that begins with `start`. Numbers in brackets may be separated by ';', as in [0,5; 1,5]."""
        items: list[Any] = []
        too_long = f"has more entries than the limit of {limits.TYPES:,}; if they are types, merge close ones"
        if start.flow_style and _commas_in_list(self.text, start.end_mark.index) > limits.TYPES:
            raise self.error(_line(start), too_long, path)
        while not isinstance(event := next(self.events), events.SequenceEndEvent):
            if len(items) == limits.TYPES:
                raise self.error(_line(start), too_long, path)
            if not start.flow_style or _line(event) != _line(start):
                self.lines[*path, len(items)] = _line(event)
            items.append(self.node(event, (*path, len(items))))
        written = re.sub(r"#.*", "", self.text[start.end_mark.index - 1 : event.end_mark.index])
        if self.is_json or not _BARE_NUMBERS.fullmatch(written):
            return items
        # To YAML every comma separates, so [0,5, 1,5] would silently be four numbers.
        if ";" in written:
            return [item.strip() for item in written[1:-1].split(";")]
        if re.search(r"\d,\d", written) and re.search(r"\d, +[\d+-]|\d,0\d\d\b", written):
            problem = "is ambiguous: some commas have a space after them and some do not, as inside a number"
            raise self.error(_line(start), f"{problem}. Write [0.5, 1000], or separate with ';'", path)
        if len(items) == 1 and re.search(r"\d\s+[1-9]", written):
            problem = f"{shown(' '.join(written.split()))} is ambiguous: is it one number, or several?"
            raise self.error(_line(start), f"{problem} Put commas between numbers, and no spaces inside one", path)
        if self.note_commas and re.fullmatch(r"\[\s*[1-9]\d{0,2}(,\d{3})+\s*\]", written):
            note = f"{written} is read as {len(items)} numbers. If it is one, write it without commas"
            log.warning("%s", self.error(_line(start), note, path))
        return items


def _commas_in_list(text: str, start: int) -> int:
    """Count the commas between the entries of a list in brackets, up to its end or to any quote or comment.

    This refuses a huge list at once, where the parser would take half a minute to reach the limit.
    """
    commas = depth = 0
    for found in _PUNCTUATION.finditer(text, start):
        sign = found[0]
        if sign in "[{":
            depth += 1
        elif sign in "]}":
            depth -= 1
        elif sign == "," and depth == 0:
            commas += 1
        if not 0 <= depth <= limits.NESTING or sign in "'\"#":
            break
    return commas


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1
