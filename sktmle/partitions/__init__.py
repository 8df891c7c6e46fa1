"""Dask tables, which stay where they are and are worked on a partition at a time."""

from sktmle.partitions._order import RowOrder
from sktmle.partitions._partitioned import Partitioned, learners_on_cluster
from sktmle.partitions._reading import (
    example_row,
    in_memory,
    is_dask,
    predict_by_partition,
    read_dask,
)
