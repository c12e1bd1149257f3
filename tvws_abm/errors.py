"""The failures that a user sees as a message instead of a traceback."""

KeyPath = tuple[str | int, ...]  # the keys and list indexes that lead to a value, such as ("users", "counts", 2)


class InputError(ValueError):
    """A scenario, file, argument or output folder that cannot be used. Commands exit with 2."""

    # If it is about a scenario's key: that key, and what is wrong with it, without where it was written.
    _key_and_problem: tuple[KeyPath, str] | None = None

    def _lines(self) -> list[str]:
        """The message for a terminal. It is one line, since a line break in it may be part of somebody's text."""
        return [str(self)]


class RunError(RuntimeError):
    """Work that was valid but could not be finished. Commands exit with 1."""


class KeyProblem(ValueError):
    """What is wrong with one key. The code that catches it adds where the key was written, such as a file and line."""

    def __init__(self, path: KeyPath | str, problem: str) -> None:
        super().__init__(problem)
        self.path: KeyPath = tuple(path.split(".")) if isinstance(path, str) else path


def dotted(path: KeyPath) -> str:
    """A key as messages name it: `users.counts (entry 3)`."""
    name = ""
    for part in path:
        if isinstance(part, int):
            name += f" (entry {part + 1})"
        else:
            name += f".{part[:60]}"
    return name.lstrip(".")
