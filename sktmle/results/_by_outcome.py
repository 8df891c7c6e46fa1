"""What a tool gives for a fit of several outcomes."""

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from sktmle.results._composition import joined_index


class ByOutcome(dict[Hashable, Any]):
    """A dict that holds a tool's result for each column of Y, and prints as one table.

    The tools do not take ratio metrics, so it has no entry for those.
    """

    def __init__(self, results: Mapping[Hashable, Any]) -> None:
        super().__init__(results)

    def summary(self) -> pd.DataFrame:
        """The results' tables, one under another. The first level of the index is the outcome."""
        tables = {
            name: pd.DataFrame(one) if isinstance(one, pd.DataFrame) else one.summary()
            for name, one in self.items()
        }
        return stacked(tables)

    def explain(self) -> str:
        """The result in one sentence for each outcome."""
        return "\n".join(f"{name}: {one.explain()}" for name, one in self.items())

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().to_html())


def stacked(tables: Mapping[Hashable, pd.DataFrame]) -> pd.DataFrame:
    """The outcomes' tables, one under another, with an index like that of their summary."""
    index = outcomes_index({name: table.index for name, table in tables.items()})
    return pd.concat(list(tables.values()), ignore_index=True).set_axis(index)


def outcomes_index(parts: Mapping[Hashable, pd.Index]) -> pd.Index:
    """A level that would only repeat the contrast's name is left out."""
    index = joined_index(parts, "outcome")
    is_repeated = index.names[1] == "parameter" and len(index) == len(parts)
    return index.droplevel(1) if is_repeated else index
