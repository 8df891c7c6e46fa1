"""Count what makes the package hard to read: its size, its cycles, and lapses of style.

``--commit`` sets an earlier commit's counts beside today's.
"""

import argparse
import ast
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from scipy.sparse.csgraph import connected_components

from benchmarks.stamps import ROOT
from benchmarks.study import markdown

# Prints the classes of which one plain fit makes an instance.
_ONE_FIT = """
import sys, sktmle
from sklearn.linear_model import LogisticRegression, Ridge
data, made = sktmle.datasets.make_gruber(300, random_state=0), set()
def note(frame, *_):
    if frame.f_code.co_name == "__init__" and "self" in frame.f_locals:
        made.add(type(frame.f_locals["self"]))
    elif "_cls" in frame.f_locals:
        made.add(frame.f_locals["_cls"])
sys.settrace(note)
sktmle.AverageTreatmentEffect(LogisticRegression(), Ridge()).fit(data.X, data.T, data.Y)
sys.settrace(None)
print(*(cls.__name__ for cls in made if cls.__module__.startswith("sktmle")))
"""


def modules(root):
    paths = sorted((Path(root) / "sktmle").rglob("*.py"))
    names = (".".join(path.relative_to(root).with_suffix("").parts) for path in paths)
    return {name.removesuffix(".__init__"): path for name, path in zip(names, paths, strict=True)}


def nodes(path, kind):
    return [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, kind)]


def imports(path):
    """The dotted name of everything that it imports, wherever in the file."""
    for node in nodes(path, ast.Import | ast.ImportFrom):
        prefix = "" if isinstance(node, ast.Import) else f"{'.' * node.level}{node.module}."
        yield from (prefix + alias.name for alias in node.names)


def sources(path, found):
    """The package's modules that it imports."""
    names = (name if name in found else name.rpartition(".")[0] for name in imports(path))
    return {name for name in names if name in found}


def cycles(found):
    edges = pd.DataFrame(False, list(found), list(found))
    for name, path in found.items():
        edges.loc[name, list(sources(path, found))] = True
    parts = edges.index.groupby(connected_components(edges.to_numpy(), connection="strong")[1])
    return [list(names) for names in parts.values() if len(names) > 1]


def private_imports(found):
    """Those of a module in another package. The modules at the top serve all packages."""
    return [
        (name, other)
        for name, path in found.items()
        for other in sorted(sources(path, found))
        if "._" in other and found[other].parent != path.parent and other.count(".") > 1
    ]


def unexplained_constants(path):
    lines = path.read_text("utf-8").splitlines()
    for node in ast.parse("\n".join(lines)).body:
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]).isupper():
            values = (part.value for part in ast.walk(node) if isinstance(part, ast.Constant))
            near = "".join(lines[node.lineno - 2 : node.end_lineno]).partition("=")
            has_reason = near[0].startswith("#") or "#" in "".join(
                lines[node.lineno - 1 : node.end_lineno]
            )
            if any(type(value) in (int, float) for value in values) and not has_reason:
                yield node


def multiplies_text(node):
    """A rule of one character times a length is no condition in disguise."""
    sides = ast.unparse(node.left), ast.unparse(node.right)
    is_text = any(re.match(r"""f?['"]|NOT_SIGNIFICANT""", side) for side in sides)
    return isinstance(node.op, ast.Mult) and is_text and not sides[1].startswith("len(")


def counts(root):
    found = modules(root)
    texts = {name: path.read_text("utf-8") for name, path in found.items()}

    def every(kind):
        return [node for path in found.values() for node in nodes(path, kind)]

    def matches(pattern, among=""):
        return {n: re.findall(pattern, t) for n, t in texts.items() if re.match(among, n)}

    classes = {node.name: node for node in every(ast.ClassDef)}
    fields = {
        name: [n for n in c.body if isinstance(n, ast.AnnAssign)] for name, c in classes.items()
    }
    flags = "|".join(field.target.id for field in fields["Method"] if field.target.id != "_name")
    environment = os.environ | {"PYTHONPATH": str(root), "PYTHONSAFEPATH": "1"}
    made = subprocess.check_output([sys.executable, "-c", _ONE_FIT], env=environment, text=True)
    tools, outside = r"sktmle\.(sensitivity|heterogeneity|report)", r"(?!sktmle\.methods)"
    statements = [n for n in every(ast.stmt) if not isinstance(n, ast.Import | ast.ImportFrom)]
    return {
        "lines": sum(text.count("\n") for text in texts.values()),
        "statements other than imports": len(statements),
        "modules": len(found),
        "those of 75 lines or fewer, but for __init__": sum(
            text.count("\n") <= 75 and found[name].stem != "__init__"
            for name, text in texts.items()
        ),
        "classes": len(classes),
        "those made by one fit": len(made.split()),
        "those with Fit in their name": sum("Fit" in name for name in classes),
        "calls of infer": sum(ast.unparse(node.func) == "infer" for node in every(ast.Call)),
        "uses of an estimator's private parts by tools and plots": sum(
            map(len, matches(r"\b(?:effect|estimator)\._[a-z]", tools).values())
        ),
        "imports of another package's private module": len(private_imports(found)),
        "modules in an import cycle": sum(map(len, cycles(found))),
        "Method's flags, but for its name": flags.count("|") + 1,
        "other packages' files that read them": sum(
            map(bool, matches(rf"method\.(?:{flags})\b", outside).values())
        ),
        "Provenance's fields": len(fields["Provenance"]),
        "calls with 7 or more arguments by position": sum(len(n.args) > 6 for n in every(ast.Call)),
        "lines of numeric constants with no reason": sum(
            len(list(unexplained_constants(path))) for path in found.values()
        ),
        "texts multiplied by a condition": sum(map(multiplies_text, every(ast.BinOp))),
        "test files outside any folder": len(list((Path(root) / "tests").glob("test_*.py"))),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit")
    commit, table = parser.parse_args().commit, {}
    if commit:
        with tempfile.TemporaryDirectory() as root:
            archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
            subprocess.run(["tar", "-x"], input=archive, cwd=root, check=True)
            table[commit] = counts(root)
    print(markdown(pd.DataFrame(table | {"today": counts(ROOT)}).rename_axis("count")))


if __name__ == "__main__":
    main()
