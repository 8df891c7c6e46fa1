"""Compare all that today's code shows with what an earlier commit showed.

Each of ``benchmarks.configurations`` is fitted under both. The earlier commit's fit is then
pickled, opened by today's code and asked the same questions. The exit status is 1 if any number,
table, sentence, warning or refusal differs, unless ``MENDED`` gives the reason.
"""

import argparse
import os
import pickle
import re
import subprocess
import sys
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import takewhile
from pathlib import Path

import numpy as np

from benchmarks import configurations, stamps
from benchmarks.study import CACHE

RELEASE = "719f1ea"
TOLERANCE = 1e-7  # of the largest number in an array, which leaves room for the order of sums
# Differences from the release that are meant: a pattern for the line that reports one, and why.
MENDED = {
    r"odds_bounds: .ZeroDivisionError": "given X, it failed on some fits of one arm",
    r"39: .*subgroups: -0.073\d+ became 0$": "a correlation came from influence values of 1e-30",
    r"240: .*subgroups: 0.65304\d+ became 0.65307": "a root's bracket is now its subgroup's own",
    r"warns InfluenceWarning|unreliable": "it now blames weights, events or extreme values apart",
    r"warns PositivityWarning|'trimmed' or 'overlap'|extrapolate to": "its advice is tried first",
    r"\[stores\]": "the presets also get the number in each store's name",
    r"^\d+: (qt|quantile|exceed|tail).*'learners': '(fast|spelled)": "they allow for the remainder",
    r"weights\].*positivity_bias": "it draws residuals by their sampling weights",
    r"'p_value', 'n_rows'": "subgroups give their sizes",
    r", report: .*Result.* became .*Concerns": "a report puts its concerns first",
    r"a gain of.* became (?!.*Error)": "a rule's sentence says which way is better",
    r"^\d+: .*\[poor(?!.*(Error|estimates_|predict))": "no single row sets a standard error",
    r"^stored .*\[poor(?!.*(Error|summary|_: |predict))": "new questions get those standard errors",
    r"^\d+: .*'(fast|default|thorough|spelled|nested)(?!.*Error)": "the presets have changed",
    r"216: .*learned rule": "an arm with a slight part in the variance is no longer flagged",
    r"sharp odds_bounds(?!.*Error)": "it fits a preset's density, which has changed",
}


def answers_under(root, requests, n_jobs):
    """The results of these configurations, by the package that is in this folder."""

    def run(share):
        command = [sys.executable, configurations.__file__]
        environment = os.environ | {"PYTHONPATH": str(root), "PYTHONSAFEPATH": "1"}
        output = subprocess.check_output(command, input=pickle.dumps(share), env=environment)
        package, results = pickle.loads(output)
        if not Path(package).resolve().is_relative_to(Path(root).resolve()):
            raise RuntimeError(f"Python imported {package}, and not the package in {root}.")
        return zip((request[0] for request in share), results, strict=True)

    with ThreadPoolExecutor(n_jobs) as pool:
        shares = pool.map(run, [requests[k::n_jobs] for k in range(n_jobs)])
        return dict(sorted(pair for share in shares for pair in share))


def earlier_answers(commit, n_jobs):
    commit = subprocess.check_output(["git", "rev-parse", commit], cwd=stamps.ROOT, text=True)
    stamp = stamps.make_stamp(["benchmarks.configurations"])
    path = CACHE / "unchanged" / f"{stamps.digest([commit, stamp])}.pickle"
    if not path.exists():
        archive = subprocess.check_output(["git", "archive", commit.strip()], cwd=stamps.ROOT)
        requests = [(number,) for number, _ in enumerate(configurations.configurations())]
        with tempfile.TemporaryDirectory() as root:
            subprocess.run(["tar", "-x"], input=archive, cwd=root, check=True)
            results = answers_under(root, requests, n_jobs)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(results))
    return pickle.loads(path.read_bytes())


def gap(old, new):
    """Words for how two texts or two arrays differ, or nothing."""
    if isinstance(old, str) or isinstance(new, str):
        old, new = str(old), str(new)
        n_same = sum(1 for _ in takewhile(bool, map(str.__eq__, old, new)))
        start = max(n_same - 30, 0)
        return "" if old == new else f"{old[start:][:150]!r} became {new[start:][:150]!r}"
    if old.shape != new.shape:
        return f"the shape {old.shape} became {new.shape}"
    size = np.abs(old[np.isfinite(old)]).max(initial=0)
    is_same = np.isclose(new, old, rtol=0, atol=TOLERANCE * size + 1e-12, equal_nan=True)
    return "" if is_same.all() else f"{old[~is_same][0]:.10g} became {new[~is_same][0]:.10g}"


def differences(name, earlier, today):
    for question, (answer, warned) in today.items():
        old_answer, old_warned = earlier.get(question, (["no fit"], []))
        gaps = [gap(*pair) for pair in zip(old_answer, answer, strict=False)]
        gaps.append(gap(f"{len(old_answer)} parts", f"{len(answer)} parts"))
        lines = [*filter(None, gaps)][:1]
        lines += [f"no longer warns {text[:150]}" for text in old_warned if text not in warned]
        lines += [f"now warns {text[:150]}" for text in warned if text not in old_warned]
        yield from (f"{name}, {question}: {line}" for line in lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default=RELEASE)
    parser.add_argument("--only", default="", help="a pattern for the configurations' names")
    parser.add_argument("--skip-pickles", action="store_true")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    earlier = earlier_answers(options.commit, options.jobs)
    earlier = {k: result for k, result in earlier.items() if re.search(options.only, result[0])}
    today = answers_under(stamps.ROOT, [(k,) for k in earlier], options.jobs)
    requests = [(k, stored) for k, (_, _, stored, _) in earlier.items() if stored]
    opened = {} if options.skip_pickles else answers_under(stamps.ROOT, requests, options.jobs)
    lines = [
        line
        for prefix, results in {"": today, "stored ": opened}.items()
        for k, (name, answers, _, _) in results.items()
        for line in differences(prefix + name, earlier[k][1], answers)
    ]
    reasons = [next((why for p, why in MENDED.items() if re.search(p, t)), None) for t in lines]
    print(*(line for line, reason in zip(lines, reasons, strict=True) if not reason), sep="\n")
    for reason, count in Counter(filter(None, reasons)).items():
        print(f"{count} differences are meant: {reason}")
    answers = [answer for _, found, _, _ in today.values() for answer, _ in found.values()]
    n_numbers = sum(part.size for one in answers for part in one if not isinstance(part, str))
    old_time, new_time = (sum(result[3] for result in side.values()) for side in (earlier, today))
    print(
        f"{len(today)} configurations and {len(opened)} pickles, with {n_numbers:,} numbers: "
        f"{reasons.count(None)} other differences from {options.commit}. The fits took "
        f"{new_time / old_time:.2f} times its processor time."
    )
    sys.exit(None in reasons)


if __name__ == "__main__":
    main()
