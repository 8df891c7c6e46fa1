"""What all plots share."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Self

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Display(ABC):
    """Holds the plotted numbers in ``data``, and after ``plot`` also ``ax_`` and ``figure_``."""

    def __init__(self, data: pd.DataFrame) -> None:
        self.data = data

    def plot(self, ax: "Axes | None" = None) -> Self:
        """Draw on these axes, or on a new figure."""
        if ax is None:
            try:
                from matplotlib import pyplot
            except ImportError as error:
                raise ImportError("Plots need matplotlib: install sktmle's plot extra.") from error
            _, ax = pyplot.subplots(figsize=(6.4, self._height()), layout="constrained")
        self._draw(ax)
        ax.spines[["top", "right"]].set_visible(False)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _height(self) -> float:
        return 4.0

    @abstractmethod
    def _draw(self, ax: "Axes") -> None: ...


class RowDisplay(Display):
    """One line of the plot for each row of the data."""

    def _height(self) -> float:
        return 1.4 + 0.27 * len(self.data)

    def _label_rows(self, ax: "Axes", labels: pd.Index) -> range:
        ax.set_yticks(range(len(labels)), [as_text(label) for label in labels])
        ax.set_ylim(len(labels) - 0.5, -0.5)
        return range(len(labels))


def as_text(label: object) -> str:
    """A user's label, which matplotlib must not take for mathematics."""
    parts = label if isinstance(label, tuple) else (label,)
    return ", ".join(map(str, parts)).replace("$", r"\$")
