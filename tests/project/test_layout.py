"""Imports run one way, and only through what each package's ``__init__`` offers."""

import pytest

from benchmarks.structure import cycles, imports, modules, private_imports
from tests.helpers import ROOT

# A part may import only those before it.
ORDER = [
    *("_typing", "_stored", "_docstrings", "_progress", "exceptions", "targeting"),
    *("inference", "inputs"),
    *("datasets", "learners.engine", "partitions", "learners.densities", "learners.stacking"),
    *("learners.lasso", "learners.presets", "learners", "nuisance", "checks", "results", "methods"),
    *(
        "estimands",
        "analysis",
        "report",
        "estimators",
        "sensitivity",
        "heterogeneity",
        "_migrations",
    ),
]
MODULES = modules(ROOT)


def rank(name):
    return next(k for k, part in enumerate(ORDER) if f"{name}.".startswith(f"sktmle.{part}."))


def test_a_part_imports_only_those_before_it():
    for name in MODULES.keys() - {"sktmle"}:
        for other in imports(MODULES[name]):
            assert not other.startswith("."), name
            assert not other.startswith("sktmle") or rank(other) <= rank(name), (name, other)


def test_there_is_no_cycle_even_inside_a_function():
    assert cycles(MODULES) == []


def test_no_package_imports_the_private_module_of_another():
    assert private_imports(MODULES) == []


@pytest.mark.parametrize("package", ["targeting", "inference"])
def test_the_mathematics_needs_only_arrays(package):
    for name in (name for name in MODULES if name.startswith(f"sktmle.{package}.")):
        for other in imports(MODULES[name]):
            assert not other.startswith(("sklearn", "pandas")), name
            assert not other.startswith("sktmle") or other.split(".")[1] in (
                "_typing",
                "targeting",
                package,
            )


def test_the_checks_can_fail(tmp_path):
    (tmp_path / "sktmle" / "a").mkdir(parents=True)
    (tmp_path / "sktmle" / "a" / "_x.py").write_text("def f():\n    from sktmle.b._y import g\n")
    (tmp_path / "sktmle" / "b").mkdir()
    (tmp_path / "sktmle" / "b" / "_y.py").write_text("from sktmle.a._x import f\n")
    found = modules(tmp_path)
    assert cycles(found) == [["sktmle.a._x", "sktmle.b._y"]] and len(private_imports(found)) == 2
