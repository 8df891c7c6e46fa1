"""A study is stale, and its caches are dropped, just when code that it ran has changed."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT

STUDY = '''
"""A toy."""

from sklearn.linear_model import LinearRegression, LogisticRegression

import sktmle
from benchmarks.study import Study, cached_nuisances


def estimate(seed):
    print("an answer")
    data = sktmle.datasets.make_kang_schafer(200, random_state=seed)
    effect = sktmle.QuantileTreatmentEffect(LogisticRegression(), LEARNER, cv=2, random_state=0)
    nuisances = cached_nuisances(effect, data.Z, data.T, data.Y)
    yield {"stderr": effect.fit_from_nuisances(nuisances, data.T, data.Y).stderr_[0]}


def canary():
    return estimate(0)


def main():
    study = Study("NAME", __doc__)
    study.add("Errors", study.run(estimate, [{}], 1))
    study.finish()


if __name__ == "__main__":
    main()
'''


@pytest.fixture
def project(tmp_path):
    """A copy with two studies, of which only one uses the binned hazard."""
    for folder in ("sktmle", "benchmarks"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("cache"))
    (tmp_path / "docs" / "results").mkdir(parents=True)
    for name, learner in {"hazard": "LogisticRegression()", "linear": "LinearRegression()"}.items():
        text = STUDY.replace("NAME", name).replace("LEARNER", learner)
        (tmp_path / "benchmarks" / f"{name}.py").write_text(text)
    return tmp_path


def run(project, module, *arguments):
    command = [sys.executable, "-m", f"benchmarks.{module}", "--jobs", "1", *arguments]
    environment = os.environ | {"PYTHONPATH": str(project)}
    done = subprocess.run(command, cwd=project, env=environment, capture_output=True, text=True)
    assert "Traceback" not in done.stderr, done.stderr
    return done.stdout


def edit(path, old, new):
    text = path.read_text("utf-8")
    assert old in text
    path.write_text(text.replace(old, new, 1), "utf-8")


def test_only_what_depends_on_a_change_is_stale(project):
    def stale(*arguments):
        lines = run(project, "stale", *arguments).splitlines()[:-1]
        return [
            line.partition(":")[0] for line in lines if ": " in line and "identical" not in line
        ]

    def trained():
        return {
            p: p.stat().st_mtime_ns for p in project.glob("benchmarks/cache/hazard/nuisances/*")
        }

    for name in ("hazard", "linear"):
        run(project, name, "--write")
    package, nuisances = project / "sktmle", trained()
    hazard = package / "learners" / "densities" / "_hazard.py"
    edit(package / "targeting" / "_arm.py", "Each row's share of the population.", "Other words.")
    edit(hazard, "# Whoever reaches", "\n        # Anyone who reaches")
    assert stale() == [] and "an answer" not in run(project, "hazard") and len(nuisances) == 1

    # A change after the learners costs the answers, and not the nuisances.
    edit(package / "inference" / "_allowances.py", "_PRIOR_ROWS = 3", "_PRIOR_ROWS = 3.0")
    assert stale() == ["hazard", "linear"]
    assert "an answer" in run(project, "hazard") and trained() == nuisances

    edit(hazard, "n_bins: Any = 10", "n_bins: Any = 13")
    assert stale("--canary") == ["hazard"]  # the other's canary is as it was

    [stored] = project.glob("benchmarks/cache/linear/nuisances/*")
    stored.write_bytes(b"not a pickle")
    assert "an answer" in run(project, "linear", "--fresh")
