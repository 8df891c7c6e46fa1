"""What all plots share."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self

import pandas as pd

from sktmle._typing import Axes

ARM_COLOURS = {"control": "C1", "treated": "C0", "observed": "C0", "missing": "C1"}
_WIDTH = 6.4  # inches, as is matplotlib's default
_LONGEST = 36  # characters of a row's label, beyond which no room is left for the plot


class Display(ABC):
    """Holds the plotted numbers in ``data``, and after ``plot`` also ``ax_`` and ``figure_``."""

    def __init__(self, data: pd.DataFrame) -> None:
        self.data = data

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw on these axes, or on a new figure."""
        if ax is None:
            try:
                from matplotlib import pyplot
            except ImportError as error:
                raise ImportError("Plots need matplotlib: install sktmle's plot extra.") from error
            _, ax = pyplot.subplots(figsize=(_WIDTH, self._height()), layout="constrained")
        self._draw(ax)
        ax.spines[["top", "right"]].set_visible(False)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _on_new_figure(self) -> Any:
        """Draw a copy, which leaves this one free of the figure."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(_WIDTH, self._height()), layout="constrained")
        copy.copy(self).plot(figure.subplots())
        return figure

    def _height(self) -> float:
        return 4.0

    @abstractmethod
    def _draw(self, ax: Axes) -> None: ...


class RowDisplay(Display):
    """One line of the plot for each row of the data."""

    def _height(self) -> float:
        return 1.4 + 0.27 * len(self.data)

    def _label_rows(self, ax: Axes, labels: pd.Index) -> range:
        ax.set_yticks(range(len(labels)), [as_text(label, _LONGEST) for label in labels])
        ax.set_ylim(len(labels) - 0.5, -0.5)
        return range(len(labels))


def as_text(label: object, longest: int = 80) -> str:
    """A user's label, which matplotlib must not take for mathematics, or hide from a legend."""
    parts = filter(None, map(str, label if isinstance(label, tuple) else [label]))
    half = longest // 2
    text = ", ".join(t if len(t) <= longest else f"{t[:half]}…{t[1 - half :]}" for t in parts)
    return (f" {text}" if text.startswith("_") else text).replace("$", r"\$")
