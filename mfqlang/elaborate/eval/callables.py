"""Things that can be called or have members, and how arguments meet parameters."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from mfqlang.diagnostics import did_you_mean
from mfqlang.elaborate.eval.scope import Scope
from mfqlang.elaborate.eval.values import Described, Value
from mfqlang.ir.site import Site
from mfqlang.syntax import tree

Arguments = Sequence[tuple[str | None, Value]]


@dataclass(eq=False)
class Builtin(Described):
    """A function of the language that is written in Python."""

    name: str
    call: Callable[[Arguments, Site], Value]
    description = "a function"


@dataclass(eq=False)
class Form(Described):
    """A built-in that takes its arguments unevaluated, as measures do."""

    name: str
    call: Callable[[tree.Call, Scope], Value]
    description = "a measure"


class Namespace(Described):
    """A value with members, such as a library or a queue's source."""

    @abstractmethod
    def member(self, name: str, indices: Sequence[Value], site: Site) -> Value:
        """The value of `.name[i][j]`."""

    def member_in(self, scope: Scope, name: str, indices: Sequence[Value], site: Site) -> Value:
        """The same, for a member whose meaning depends on where it is read."""
        return self.member(name, indices, site)


@dataclass(eq=False)
class Family(Described):
    """Regimes, or buffers, that share a name and differ by index."""

    name: str
    members: dict[tuple[int, ...], Value] = field(default_factory=dict)
    noun: str = "regime"

    def __post_init__(self) -> None:
        self.description = f"an indexed {self.noun}"


def bind(
    callee: str, names: Sequence[str], required: Sequence[str], arguments: Arguments, site: Site
) -> dict[str, Value]:
    """The arguments by parameter name."""
    signature = f"it is called as {callee}({', '.join(names)})"
    bound: dict[str, Value] = {}
    for place, (name, value) in enumerate(arguments):
        if name is None:
            if place and arguments[place - 1][0] is not None:
                raise site.error("an argument without a name can't follow one with a name", signature)
            if place >= len(names):
                plural = "" if len(names) == 1 else "s"
                raise site.error(
                    f"`{callee}` takes {len(names)} argument{plural}, not {len(arguments)}", signature
                )
            name = names[place]
        elif name not in names:
            raise site.error(f"`{callee}` has no parameter `{name}`", did_you_mean(name, names) or signature)
        if name in bound:
            raise site.error(f"`{callee}` is given `{name}` twice", signature)
        bound[name] = value
    for name in required:
        if name not in bound:
            raise site.error(f"`{callee}` needs a value for `{name}`", signature)
    return bound
