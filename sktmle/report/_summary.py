"""The table of results."""

import pandas as pd

from sktmle._typing import Array
from sktmle.inference._inference import Inference


def summary_table(index: pd.Index, inference: Inference, intervals: Array) -> pd.DataFrame:
    columns = {
        "estimate": inference.estimate,
        "stderr": inference.stderr,
        "ci_lower": intervals[:, 0],
        "ci_upper": intervals[:, 1],
        "p_value": inference.p_value(),
    }
    return pd.DataFrame(columns, index=index)
