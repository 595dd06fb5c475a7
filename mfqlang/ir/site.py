"""A place in the text, with the chain of calls and imports that led to it."""

from __future__ import annotations

from typing import NamedTuple

from mfqlang.diagnostics import Diagnostic, ModelError, Note, Span, warning

# Of a longer chain of calls, a message shows only the two ends.
_MOST_NOTES = 6


class ValueFault(ModelError):
    """A bad value, such as a division by zero. It counts only if its state can be reached."""


class Frame(NamedTuple):
    """The call of `callee`, or an import if there is none."""

    span: Span
    callee: str | None
    parent: Frame | None


class Site(NamedTuple):
    """Makes the errors and warnings of one place, each with notes on the calls that led there."""

    span: Span
    frame: Frame | None = None

    def error(self, message: str, hint: str | None = None) -> ModelError:
        return ModelError(self._diagnostic(message, hint))

    def fault(self, message: str, hint: str | None = None) -> ValueFault:
        return ValueFault(self._diagnostic(message, hint))

    def warning(self, message: str, hint: str | None = None) -> Diagnostic:
        found = self._diagnostic(message, hint)
        return warning(found.span, message, hint, found.notes)

    def broken_check(self, message: str, is_advice: bool) -> Diagnostic:
        """A failed `require` or `advise`, shown at the innermost call in the user's own file."""
        calls = [frame for frame in self._frames() if frame.callee]
        blamed = next((frame.span for frame in calls if frame.span.file is calls[-1].span.file), self.span)
        return Diagnostic(blamed, message, None, self._notes(blamed), "warning" if is_advice else "error")

    def _frames(self) -> list[Frame]:
        frames, frame = [], self.frame
        while frame is not None:
            frames.append(frame)
            frame = frame.parent
        return frames

    def _diagnostic(self, message: str, hint: str | None) -> Diagnostic:
        spans = [self.span, *(frame.span for frame in self._frames())]
        shown = next((span for span in spans if not span.file.is_standard), self.span)
        return Diagnostic(shown, message, hint, self._notes(shown))

    def _notes(self, shown: Span) -> tuple[Note, ...]:
        notes = [Note(self.span, "it comes from here")]
        for frame in self._frames():
            notes.append(
                Note(frame.span, f"in this call of `{frame.callee}`" if frame.callee else "imported here")
            )
        distinct = [note for note in dict.fromkeys(notes) if note.span != shown]
        if len(distinct) <= _MOST_NOTES:
            return tuple(distinct)
        half = _MOST_NOTES // 2
        return (*distinct[:half], *distinct[-half:])
