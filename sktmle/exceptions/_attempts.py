"""Work on each of several outcomes, where one that fails must not cost the others."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar

from sktmle._progress import tracked
from sktmle.exceptions._warn import Held, held_messages, held_so_far, held_warnings, merged, warn

Given = TypeVar("Given")
Found = TypeVar("Found")


class Attempts:
    """Each outcome's warnings, and the errors of those that have dropped out.

    With no ``names``, or only one, the work is simply done, and warns and raises as it will.
    """

    def __init__(self, names: Iterable[Hashable] = ()) -> None:
        self.held: dict[Hashable, Held] = {name: [] for name in names}
        self.failures: dict[Hashable, ValueError] = {}

    def each(
        self, items: Mapping[Hashable, Given], work: Callable[[Hashable, Given], Found]
    ) -> dict[Hashable, Found]:
        """The result for each item whose outcome has not failed, now or earlier."""
        if len(self.held) < 2:
            return {name: work(name, item) for name, item in items.items()}
        found, shared = {}, held_so_far()
        names = [name for name in items if name not in self.failures]
        for name in tracked(names, "Outcome", len(names)):
            with held_warnings() as held:
                held += dict.fromkeys(shared + self.held[name])
                try:
                    found[name] = work(name, items[name])
                except ValueError as error:
                    self.failures[name] = error
            self.held[name] = held
        if len(self.failures) == len(self.held):
            self._give_up()
        return found

    @contextmanager
    def needing(self, name: Hashable) -> Iterator[None]:
        """With one more item, on which all the outcomes rest. It warns and fails for them all."""
        if len(self.held) < 2:
            yield
            return
        self.held[name] = []
        yield
        if name in self.failures:
            raise self.failures[name]
        for text, category in self.held.pop(name):
            warn(text, category)
        if len(self.failures) == len(self.held):
            self._give_up()

    def _give_up(self) -> None:
        first = next(iter(self.failures.values()))
        reasons = merged({name: [str(error)] for name, error in self.failures.items()})
        if str(first) in reasons:  # they all failed alike, as under a bad parameter
            raise first
        raise ValueError(" ".join(["No outcome could be estimated.", *reasons])) from first

    def warn(self, of_failure: type[Warning]) -> None:
        """Give each warning once, with the names of the outcomes that it is about."""
        lost = {name: [f"It could not be estimated. {e}"] for name, e in self.failures.items()}
        for text in merged(dict.fromkeys(self.held, ()) | lost):
            warn(text, of_failure)
        held = {name: own for name, own in self.held.items() if name not in self.failures}
        classes = {text: category for own in held.values() for text, category in own}
        texts, shared = (
            {name: [text for text, _ in own] for name, own in held.items()},
            held_messages(),
        )
        for text, original in merged(texts).items():
            if original not in shared:
                warn(text, classes[original])
