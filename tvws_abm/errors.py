"""The two failures that a user sees as a message instead of a traceback."""


class InputError(ValueError):
    """A scenario, file, argument or output folder that cannot be used. Commands exit with 2."""


class RunError(RuntimeError):
    """Work that was valid but could not be finished. Commands exit with 1."""
