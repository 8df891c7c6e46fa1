"""What a result depends on, and whether that has changed since.

A stamp holds a hash of each of our modules that ran, and the versions of the libraries. Comments,
docstrings and layout are no part of a hash.
"""

import ast
import json
import platform
import re
import sys
from contextlib import contextmanager
from functools import cache
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).parent.parent
# These store results and cannot change one.
BOOKKEEPING = {"benchmarks.stale", "benchmarks.stamps", "benchmarks.study"}
BOOKKEEPING |= {"sktmle._migrations", "sktmle._stored"}
LIBRARIES = "lightgbm", "numpy", "pandas", "scikit-learn", "scipy"
# By the name of the package. Their versions count only where they ran.
OPTIONAL = {"cleverly": "cleverly", "doubleml": "DoubleML", "xgboost": "xgboost"}
_IN_PAGE = re.compile(r"\n<!-- stamp: (.*) -->\n")

_open_traces: list[set[str]] = []


@contextmanager
def traced():
    """Collect the name of each module in which a function runs."""
    names = set()
    previous = sys.gettrace()
    _open_traces.append(names)
    sys.settrace(lambda frame, *_: names.add(frame.f_globals.get("__name__") or ""))
    try:
        yield names
    finally:
        sys.settrace(previous)
        _open_traces.pop()
        depends_on(names)


def depends_on(names):
    """Tell any open trace of modules that ran earlier, for a result that was stored."""
    if _open_traces:
        _open_traces[-1].update(names)


def digest(value):
    return sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:10]


def package_modules():
    paths = (path.relative_to(ROOT).with_suffix("") for path in (ROOT / "sktmle").rglob("*.py"))
    return {".".join(path.parts).removesuffix(".__init__") for path in paths}


@cache
def _statements(module):
    """Its top-level statements without any docstring, or None if it has gone."""
    path = ROOT.joinpath(*module.split("."))
    path = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
    if not path.exists():
        return None
    tree = ast.parse(path.read_text("utf-8"))
    for node in ast.walk(tree):
        is_documented = isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef)
        if is_documented and ast.get_docstring(node) is not None:
            del node.body[0]
    return tree.body


def _is_main(statement):
    return isinstance(statement, ast.FunctionDef) and statement.name == "main"


def _constant(module, name):
    """The source that gives a constant its value, followed through any imports."""
    for statement in _statements(module) or ():
        if isinstance(statement, ast.ImportFrom):
            if name in [alias.name for alias in statement.names]:
                return _constant(statement.module, name)
        elif isinstance(statement, ast.Assign | ast.AnnAssign):
            names = (node for node in ast.walk(statement) if isinstance(node, ast.Name))
            if name in [node.id for node in names if isinstance(node.ctx, ast.Store)]:
                return ast.unparse(statement)
    return ""


@cache
def fingerprint(module):
    """A hash of the module's code, and of the constants that it imports.

    A study's ``main`` only chooses the replications and writes the page, so it is left out.
    """
    if (statements := _statements(module)) is None:
        return None
    imports = [one for one in statements if isinstance(one, ast.ImportFrom)]
    constants = [_constant(i.module, a.name) for i in imports for a in i.names if a.name.isupper()]
    return digest([ast.unparse(one) for one in statements if not _is_main(one)] + constants)


def page_fingerprint(study):
    return digest([ast.unparse(s) for s in _statements(f"benchmarks.{study}") if _is_main(s)])


@cache
def _version(name):
    if name == "python":
        return ".".join(platform.python_version_tuple()[:2])
    try:
        return version(OPTIONAL.get(name, name))
    except ImportError:
        return None


def make_stamp(modules):
    """The stamp of a result for which these modules ran."""
    roots = {name: name.partition(".")[0] for name in modules if name not in BOOKKEEPING}
    ours = sorted(name for name, root in roots.items() if root in ("sktmle", "benchmarks"))
    libraries = ["python", *LIBRARIES, *sorted(OPTIONAL.keys() & roots.values())]
    return {
        "code": {name: fingerprint(name) for name in ours if fingerprint(name)},
        "versions": {name: _version(name) for name in libraries},
    }


def modules_of(stamp):
    return {*stamp["code"], *stamp["versions"]}


def changes(stamp):
    """The modules and libraries that are no longer as they were stamped."""
    code = [name for name, old in stamp["code"].items() if fingerprint(name) != old]
    return code + [name for name, old in stamp["versions"].items() if _version(name) != old]


def page_of(study):
    return ROOT / "docs" / "results" / f"{study}.md"


def read_stamp(study):
    found = _IN_PAGE.search(page_of(study).read_text("utf-8"))
    return found and json.loads(found[1])


def write_stamp(study, modules, canary):
    """Stamp the page, in a comment at its end."""
    stamp = {"canary": canary, "page": page_fingerprint(study), **make_stamp(modules)}
    text = _IN_PAGE.sub("", page_of(study).read_text("utf-8"))
    page_of(study).write_text(f"{text}\n<!-- stamp: {json.dumps(stamp)} -->\n", "utf-8")
