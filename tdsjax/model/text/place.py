"""A place in the user's text, and the error that points at it."""

from dataclasses import dataclass

from tdsjax.numerics.errors import TdsError

_CONTEXT = 40


@dataclass(frozen=True)
class Place:
    text: str
    offset: int

    def error(self, message: str) -> TdsError:
        """The message, then the line (cut to fit a terminal) with a caret under this place."""
        column = self.offset - (self.text.rfind("\n", 0, self.offset) + 1)
        line = self.text.split("\n")[self.text.count("\n", 0, self.offset)]
        before, after = line[:column], line[column:].rstrip()
        if len(before) > _CONTEXT:
            before = "..." + before[-_CONTEXT:]
        if len(after) > _CONTEXT:
            after = after[:_CONTEXT] + "..."
        shown = "".join(c if c.isprintable() else " " for c in before + after)
        return TdsError(f"{message}\n    {shown}\n    {' ' * len(before)}^")
