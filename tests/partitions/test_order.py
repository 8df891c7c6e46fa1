"""Lazy arguments line up with one another or are refused, and predictions join their table."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from sktmle import AverageTreatmentEffect, DataWarning, Nuisances, heterogeneity
from tests.helpers import by_level, linear, simple_data, three_levels

N, COLUMNS, REMEDY = 600, ["a", "b", "c"], r"table = table\.persist\(\)"
X, T, Y = simple_data(N)
FRAME = pd.DataFrame(X, columns=COLUMNS).assign(t=T, y=Y, id=np.arange(N), shop=np.arange(N) % 5)
SHOPS = pd.DataFrame({"shop": range(5), "area": np.arange(5.0)})
EXTRA = dd.from_pandas(pd.DataFrame({"id": np.arange(N)[::-1], "z": 1.0}), npartitions=2)
REORDERING = {
    "merge": lambda t: t.merge(EXTRA, on="id", shuffle_method="tasks"),
    "broadcast": lambda t: t.merge(EXTRA, on="id", broadcast=True),
    "small table first": lambda t: dd.from_pandas(SHOPS, npartitions=1).merge(t, on="shop"),
    "groupby": lambda t: t.groupby("y").sum().reset_index(),
    "sort with ties": lambda t: t.sort_values("shop", shuffle_method="tasks"),
}
ORDERLY = {
    "filter": lambda t: t[t.c < t.c.mean() + 1],
    "repartition": lambda t: t.repartition(npartitions=3),
    "lookup": lambda t: t.merge(SHOPS, on="shop"),
    "group means": lambda t: t.merge(
        t.groupby("shop").agg(m=("a", "mean")).reset_index(), on="shop"
    ),
    "sort": lambda t: t.sort_values("c"),
    "set_index": lambda t: t.set_index("id"),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("table")
    dd.from_pandas(FRAME, npartitions=6).to_parquet(path, write_index=False)
    return path


@pytest.fixture
def stored(folder):
    """Dask joins these files into fewer partitions, the fewer columns it needs."""
    with dask.config.set(scheduler="synchronous"):
        yield dd.read_parquet(folder)


def fit(*arguments, **keywords):
    """Without folds, the order of the rows plays no part."""
    return linear(AverageTreatmentEffect, cross_fit=False).fit(*arguments, **keywords)


def assert_right(fitted, table):
    rows = table.compute()
    np.testing.assert_allclose(fitted.estimate_, fit(rows[COLUMNS], rows.t, rows.y).estimate_, 1e-5)


@pytest.mark.parametrize("step", REORDERING)
def test_arrays_of_a_reordered_table_are_refused_and_the_remedy_works(stored, step):
    table = REORDERING[step](stored)
    assert_right(fit(table[COLUMNS], table.t, table.y), table)
    for x, t in [
        (table[COLUMNS], table.t.values),
        (table[COLUMNS].values, table.t.values),
        (table[COLUMNS], table.t.compute()),
    ]:
        with pytest.raises(ValueError, match=f"T .*{REMEDY}"):
            fit(x, t, table.y)
    table = table.persist()
    assert_right(fit(table[COLUMNS].values, table.t.values, table.y.compute()), table)


@pytest.mark.parametrize("step", ORDERLY)
def test_arrays_of_a_table_with_one_possible_order_are_accepted(stored, step):
    table = ORDERLY[step](stored)
    assert_right(fit(table[COLUMNS], table.t.values, table.y.compute().to_numpy()), table)


def test_a_lookup_is_accepted_however_dask_joins_its_steps(stored):
    table = ORDERLY["lookup"](stored.persist())
    for one in (table, table.persist()):
        assert_right(fit(one[COLUMNS].values, one.t.values, one.y), stored)


def test_a_shuffle_that_depends_on_timing_is_noticed(stored):
    table = stored.merge(EXTRA, on="id", shuffle_method="disk")
    with pytest.raises(ValueError, match=f"rows of T .*{REMEDY}"):
        fit(table[COLUMNS], table.t.values, table.y)


def test_every_argument_of_every_call_is_checked(stored):
    table = REORDERING["merge"](stored)
    x, t, y, chance = table[COLUMNS], table.t, table.y, 0.5 + 0 * table.a
    fitted = linear(AverageTreatmentEffect, cv=2).fit(x, t, y)
    trial = AverageTreatmentEffect(None, "linear", cv=2, random_state=0)
    calls = [
        ("sample_weight", lambda v: fit(x, t, y, sample_weight=v), chance),
        ("groups", lambda v: fit(x, t, y, groups=v), table.id),
        ("propensity", lambda v: trial.fit(x, t, y, propensity={0: chance, 1: v}), chance),
        ("Y", lambda v: fit(x, t, {"first": y, "second": v}), y + table.a),
        ("Y", lambda v: fitted.score(x, t, v), y),
        ("labels", fitted.subgroups, table.a > 0),
        ("rule", lambda v: heterogeneity.rule_value(fitted, v), table.a > 0),
        ("score", lambda v: heterogeneity.sorted_effects(fitted, v, n_groups=2), table.b),
        ("basis", lambda v: heterogeneity.linear_projection(fitted, v), table[["b"]]),
        ("outcome", lambda v: Nuisances(chance, [table.a, v]), table.a),
    ]
    for name, call, values in calls:
        call(values)
        with pytest.raises(ValueError, match=f"rows of {name}.*{REMEDY}"):
            call(values.values)
    nuisances, reuse = Nuisances(chance, [table.a, table.a + 1]), AverageTreatmentEffect()
    assert abs(reuse.fit_from_nuisances(nuisances, t, y).estimate_ - 1) < 3 * reuse.stderr_
    with pytest.raises(ValueError, match=f"order of the nuisances.*{REMEDY}"):
        reuse.fit_from_nuisances(nuisances, *(v.compute().to_numpy() for v in (t, y)))


def test_columns_that_were_persisted_apart_are_judged_by_their_index(stored):
    def fit_apart(table):
        return fit(table[COLUMNS].persist(), table[["t", "y"]].persist())

    with pytest.warns(DataWarning, match=f"persisted separately.*{REMEDY}"):
        fit_apart(dd.from_pandas(FRAME, npartitions=2).reset_index(drop=True))
    assert_right(fit_apart(stored.set_index("id")), stored)
    by_float = dd.from_pandas(FRAME.set_index(Y), npartitions=2, sort=False)
    with pytest.raises(ValueError, match="index of T differs"):
        fit(by_float[COLUMNS].persist(), by_float[["t", "y"]].compute()[::-1])


@pytest.fixture(scope="module")
def effect():
    return linear(AverageTreatmentEffect, cv=2).fit(FRAME[COLUMNS], T, Y)


@pytest.mark.parametrize("step", ["filter", "repartition", "lookup", "sort", "merge", "groupby"])
def test_predictions_can_be_assigned_to_their_table(stored, effect, step):
    table = (ORDERLY | REORDERING)[step](stored)
    table["p"] = effect.predict(table[COLUMNS])
    rows = table.compute()
    np.testing.assert_allclose(rows.p, effect.predict(rows[COLUMNS]))
    assert table.p.mean().compute() == pytest.approx(rows.p.mean())


def test_one_level_can_be_assigned_and_other_uses_say_what_to_do(stored, effect):
    x, t, y = three_levels()
    several = by_level(AverageTreatmentEffect).fit(pd.DataFrame(x, columns=COLUMNS), t, y)
    table = ORDERLY["lookup"](stored)
    chances = several.predict_propensity(table[COLUMNS])
    rows = table.assign(p=chances[:, 2]).compute()
    np.testing.assert_allclose(rows.p, several.predict_propensity(rows[COLUMNS])[:, 2])
    with pytest.raises(ValueError, match=r"Assign one, such as \[:, 0\]"):
        table.assign(p=chances)
    with pytest.raises(ValueError, match="Predict from the columns of the table that gets them"):
        table.sort_values("c").assign(p=effect.predict(table[COLUMNS]))
