"""What all plots share."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self, TypeAlias

import pandas as pd

from sktmle._typing import Axes

ARM_COLOURS = {"control": "C1", "treated": "C0", "observed": "C0", "missing": "C1"}
_WIDTH = 6.4  # inches, as is matplotlib's default
_LONGEST = 36  # characters of a row's label, beyond which no room is left for the plot

_SUFFIXES = {1e6: "M", 1e3: "k"}
_AT = {"quantile": "at quantile", "threshold": "over", "horizon": "to", "dose": "at"}
_CONTRASTS = (
    "difference",
    "ratio",
    "odds_ratio",
    "lift",
    "mean",
    "complier_effect",
)  # which name no metric

Columns: TypeAlias = list[tuple[str, list[str]]]  # of a table: each one's heading and cells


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


def percent_tick(share: float, _position: object) -> str:
    """Formatters have names, as a figure that holds a lambda cannot be pickled."""
    return f"{100 * share:,.4g}%"


def number_tick(value: float, _position: object) -> str:
    size, suffix = next((one for one in _SUFFIXES.items() if abs(value) >= one[0]), (1, ""))
    return f"{value / size:,.10g}{suffix}"


def label_columns(index: pd.Index, treatment: str = "level") -> Columns:
    """A column that names the metric, one for any subgroups, and one for the levels of T."""
    parts, columns = [], []
    for j, name in enumerate(index.names):
        labels = index.get_level_values(j).tolist()
        if name in _AT:
            parts.append([label if label == "" else f"{_AT[name]} {label:g}" for label in labels])
        elif name in ("name", "outcome", "parameter"):
            is_own = name != "parameter"
            parts.append([str(v) if is_own or v not in _CONTRASTS else "" for v in labels])
        else:
            columns.append((treatment if name == "level" else str(name), list(map(str, labels))))
    metrics = joined_texts(parts, " ")
    return ([("metric", metrics)] if any(metrics) else []) + columns


def joined_texts(columns: list[list[str]], separator: str) -> list[str]:
    return [separator.join(filter(None, row)) for row in zip(*columns, strict=True)]
