"""A result as one page, for a terminal, a notebook or an HTML file."""

import io
import os
import textwrap
from dataclasses import dataclass, field
from html import escape
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sktmle.exceptions import held_warnings
from sktmle.results._display import Display

_WIDTH = 96  # characters, to fit a terminal or a notebook
_STYLE = """
.sktmle-report { max-width: 68em; line-height: 1.45; overflow-wrap: anywhere; }
.sktmle-report :is(p, ul) { max-width: 46em; }
.sktmle-report .bold { font-weight: 600; }
.sktmle-report h1 { font-size: 1.35em; line-height: 1.3; }
.sktmle-report h2 { font-size: 1.1em; margin: 1.6em 0 0.5em; border-bottom: 1px solid #bbb; }
.sktmle-report .scroll { overflow-x: auto; }
.sktmle-report table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
.sktmle-report :is(th, td) { padding: 0.25em 0.6em; text-align: right; overflow-wrap: normal; }
.sktmle-report td { white-space: nowrap; }
.sktmle-report tbody tr { border-top: 1px solid #ddd; }
.sktmle-report ul { border-left: 4px solid #d9822b; padding-left: 1.6em; }
.sktmle-report svg { max-width: 100%; height: auto; margin-top: 0.8em; }
"""


@dataclass(frozen=True)
class Section:
    title: str
    paragraphs: list[str] = field(default_factory=list)
    table: pd.DataFrame | None = None  # of text
    bullets: list[str] = field(default_factory=list)
    plots: list[Display] = field(default_factory=list)
    bold_rows: tuple[int, ...] = ()  # of the table

    def as_text(self) -> str:
        parts = [] if self.table is None else [_as_columns(self.table)]
        parts += [textwrap.fill(f"- {t}", _WIDTH, subsequent_indent="  ") for t in self.bullets]
        if self.bullets:
            parts.append("")
        if self.paragraphs:
            parts.append(textwrap.fill(" ".join(self.paragraphs), _WIDTH))
        return "\n".join([self.title, "-" * len(self.title), *parts]).rstrip()

    def as_html(self) -> str:
        parts = [f"<h2>{escape(self.title)}</h2>"]
        if self.table is not None:
            cells = enumerate(self.table.to_numpy().tolist())
            rows = [_cells("td", row, k in self.bold_rows) for k, row in cells]
            head = _cells("th", self.table.columns.tolist())
            parts.append(
                f'<div class="scroll"><table><thead>{head}</thead><tbody>{"".join(rows)}</tbody>'
                "</table></div>"
            )
        if self.bullets:
            parts.append(f"<ul>{''.join(f'<li>{escape(text)}</li>' for text in self.bullets)}</ul>")
        parts += [f"<p>{escape(text)}</p>" for text in self.paragraphs]
        if self.plots and not find_spec("matplotlib"):
            return "\n".join([*parts, "<p>Install matplotlib to see the plots.</p>"])
        return "\n".join(parts + [_as_svg(plot) for plot in self.plots])


@dataclass(frozen=True, repr=False, eq=False)
class Report:
    """What ``report()`` returns. Print it, show it in a notebook, or save it.

    Attributes
    ----------
    question : str
        What was estimated, in words.
    concerns : list of str
        The fit's warnings, the diagnostics' concerns, and any about the folds.
    tables : dict of DataFrame
        The numbers behind the page, unrounded. "estimate" is the fit's ``summary()``. Where they
        apply, "arms", "lift" (or "difference") and "unadjusted" have the same form, and "folds"
        has the estimates and p-values from each set of folds. The page for many outcomes has
        "readout", with the arms' values, the difference, the lift and the verdict of each row.
    correction : str or None
        The adjustment of the p-values that was used: "stepdown", "holm" or "fdr".
    """

    question: str
    concerns: list[str]
    tables: dict[str, pd.DataFrame]
    _sections: list[Section]
    correction: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """Everything on the page, ready for ``json.dumps``.

        It has the attributes, with each table as a list of rows, and the ``sections`` in their
        words. A number that is NaN or infinite becomes None.
        """
        sections = [
            {
                "title": one.title,
                "paragraphs": list(one.paragraphs),
                "bullets": list(one.bullets),
                "table": None if one.table is None else _as_lists(one.table),
            }
            for one in self._sections
        ]
        return {
            "question": self.question,
            "concerns": list(self.concerns),
            "correction": self.correction,
            "tables": {name: _records(table) for name, table in self.tables.items()},
            "sections": sections,
        }

    def to_html(self) -> str:
        """A whole HTML document, with the plots inside it. It needs no other file and no script."""
        return (
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f"<title>{escape(self.question)}</title>\n"
            "<style>body { font-family: system-ui, sans-serif; margin: 2em auto; padding: 0 1em; "
            f"max-width: 68em; }}</style>\n</head>\n"
            f"<body>\n{self._repr_html_()}\n</body>\n</html>\n"
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write that document to a file, whose name ends in .html or .htm if it has a suffix."""
        suffix = Path(path).suffix
        # What follows the dot in "week 1.5" is not meant as a type of file.
        if suffix[1:2].isalpha() and suffix.lower() not in (".html", ".htm"):
            raise ValueError(
                f"A report is saved as HTML, so its name cannot end in {suffix!r}. Use '.html', "
                "which a browser can print as a PDF. str(report) gives text, and to_dict() data."
            )
        Path(path).write_bytes(self.to_html().encode("utf-8", "replace"))

    def __repr__(self) -> str:
        parts = [one.as_text() for one in self._sections]
        return "\n\n".join([textwrap.fill(self.question, _WIDTH), *parts])

    def _repr_html_(self) -> str:
        # The class keeps a notebook from taking dollar signs for mathematics.
        return (
            f'<div class="sktmle-report tex2jax_ignore mathjax_ignore">\n<style>{_STYLE}</style>\n'
            f"<h1>{escape(self.question)}</h1>\n"
            + "\n".join(section.as_html() for section in self._sections)
            + "\n</div>"
        )


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    names = [str(name) for name in table.index.names]
    names = [f"{name} (label)" if name in table.columns else name for name in names]
    rows = table.rename_axis(names).reset_index().to_dict("records")
    return [{name: _as_json(value) for name, value in row.items()} for row in rows]


def _as_lists(table: pd.DataFrame) -> dict[str, list[Any]]:
    return {"columns": table.columns.tolist(), "rows": table.to_numpy().tolist()}


def _as_json(value: Any) -> Any:
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


def _as_columns(table: pd.DataFrame) -> str:
    rows = [table.columns.tolist(), *table.to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("   ".join(map(str.rjust, row, widths)).rstrip() for row in rows) + "\n"


def text_table(columns: list[tuple[str, list[str]]]) -> pd.DataFrame:
    """From each column's heading and cells. Headings may repeat."""
    names, values = zip(*columns, strict=True)
    return pd.DataFrame(zip(*values, strict=True), columns=list(names))


def _cells(tag: str, values: list[str], is_bold: bool = False) -> str:
    start = '<tr class="bold">' if is_bold else "<tr>"
    return f"{start}{''.join(f'<{tag}>{escape(value)}</{tag}>' for value in values)}</tr>"


def _as_svg(display: Display) -> str:
    """With its labels as text. The figure is unknown to pyplot, so no window opens."""
    from matplotlib import rc_context

    figure, file = display._on_new_figure(), io.StringIO()
    # The browser draws the letters, so it does not matter if matplotlib's font lacks some.
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "sktmle"}), held_warnings():
        figure.savefig(
            file, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"])
        )
    return file.getvalue()[file.getvalue().index("<svg") :]
