"""Names for the kinds of value that pass between the steps."""

from typing import TYPE_CHECKING, Any, TypeAlias

from numpy.random import Generator, RandomState
from numpy.typing import NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:
    Axes = Any  # matplotlib is optional, and slow to import

Array: TypeAlias = NDArray[Any]
Table: TypeAlias = Any  # an array, a sparse matrix or a data frame of any library
Learner: TypeAlias = Any  # anything with scikit-learn's fit
Vector: TypeAlias = Any  # a list, an array or a series of any library, with one value a row
Seed: TypeAlias = int | RandomState | Generator | None
Prediction: TypeAlias = Any  # for each row: a mean, class probabilities or a distribution
Folds: TypeAlias = Any  # a number of folds, a splitter or a list of splits
