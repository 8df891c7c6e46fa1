"""A call that was right in a release is still accepted, and its arguments mean the same.

``python -m tests.project.test_released`` adds today's public names and parameters to the record.
"""

import inspect
import json
import pkgutil
from dataclasses import dataclass
from importlib import import_module

import pytest
from sklearn.linear_model import LogisticRegression, Ridge

import sktmle
from sktmle.estimands._estimand import Estimand
from sktmle.estimands._means import Expectation
from sktmle.estimators._base import Effect
from tests.helpers import DATA, simple_data

RECORD = DATA / "released.json"


def parameters(function):
    """Each as ``name`` or ``name=default``, with ``*`` before those that need their keyword."""
    if not callable(function) or (inspect.isclass(function) and issubclass(function, Exception)):
        return []
    return [
        "*" * (p.kind is p.KEYWORD_ONLY) + p.name + f"={p.default!r}" * (p.default is not p.empty)
        for p in inspect.signature(function).parameters.values()
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def members(cls):
    """What we define ourselves. scikit-learn answers for the rest."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("sktmle")]
    names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    return [name for name in names if not (name.startswith("set_") and name.endswith("_request"))]


def public():
    inside = [module.name for module in pkgutil.iter_modules(sktmle.__path__, "sktmle.")]
    for module in map(import_module, ["sktmle", *(name for name in inside if "._" not in name)]):
        for name in getattr(module, "__all__", []):
            value = getattr(module, name)
            yield f"{module.__name__}.{name}", parameters(value)
            for member in members(value) if inspect.isclass(value) else []:
                yield f"{module.__name__}.{name}.{member}", parameters(getattr(value, member))


def accepts(new, old):
    """Whether every call that fits the old parameters binds to the new ones in the same way."""
    by_position = [p for p in old if not p.startswith("*")]
    new_names = [p.partition("=")[0] for p in new]
    old_names = {p.lstrip("*").partition("=")[0] for p in old}
    offered = {p.lstrip("*") for p in new} | {name.lstrip("*") for name in new_names}
    return (
        new_names[: len(by_position)] == [p.partition("=")[0] for p in by_position]
        and all(p.lstrip("*") in offered for p in old)
        and all("=" in p or p.lstrip("*") in old_names for p in new)
    )


@pytest.mark.parametrize(
    ("new", "verdict"),
    [
        (["a", "b=1", "*c=2"], True),
        (["a=0", "b=1", "c=2", "*d=3"], True),
        (["b=1", "a=0", "*c=2"], False),
        (["a", "*b=1", "*c=2"], False),
        (["a", "b=5", "*c=2"], False),
        (["a", "b=1"], False),
        (["a", "b=1", "*c=2", "*d"], False),
    ],
)
def test_what_counts_as_a_break(new, verdict):
    assert accepts(new, ["a", "b=1", "*c=2"]) is verdict


def test_released_calls_are_still_accepted():
    today, released = dict(public()), json.loads(RECORD.read_text("utf-8"))
    assert not released.keys() - today.keys()
    assert not [name for name, old in released.items() if not accepts(today[name], old)]


def test_todays_names_are_on_record():
    released = json.loads(RECORD.read_text("utf-8"))
    assert not [name for name, new in public() if released.get(name) != new]


def test_a_subclass_from_the_manual_of_version_0_1_still_fits_and_describes_itself():
    class Positive(Expectation):
        def transform(self, y):
            return 1.0 * (y > 0)

    @dataclass(eq=False, repr=False)
    class PositiveEffect(Effect):
        density_learner: object = None

        def _parts(self):
            estimand = Estimand.named(Positive(), "difference", "all")
            return self._effect(estimand, self.density_learner)

    old, built_in = (
        cls(LogisticRegression(), Ridge(), random_state=0).fit(*simple_data())
        for cls in (PositiveEffect, sktmle.ExceedanceEffect)
    )
    assert abs(old.estimate_ - built_in.estimate_) < built_in.stderr_ / 10
    assert "the mean of Positive(Y)" in old.report().question


if __name__ == "__main__":
    record = json.loads(RECORD.read_text("utf-8"))
    for name, new in public():
        if name not in record or accepts(new, record[name]):
            record[name] = new
    lines = [f"{json.dumps(name)}: {json.dumps(record[name])}" for name in sorted(record)]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
