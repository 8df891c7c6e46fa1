"""Names for the kinds of value that pass between the steps."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Table: TypeAlias = Any  # an array, a sparse matrix or a data frame of any library
Learner: TypeAlias = Any  # anything with scikit-learn's fit
