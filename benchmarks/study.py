"""Resumable studies: their options, their caches, their canaries and their pages.

An answer or a set of nuisances is stored under a hash of its parameters, with the stamp of the code
that made it. It is used again for as long as that stamp holds.
"""

import argparse
import inspect
import json
import multiprocessing
import os
import pickle
import re
import shutil
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, nullcontext
from importlib import import_module
from pathlib import Path

import joblib
import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from benchmarks import stamps
from sktmle import Nuisances

CACHE = Path(__file__).parent / "cache"
_CACHE_VARIABLE = "SKTMLE_STUDY_CACHE"  # tells a replication where its study keeps nuisances
# All that has run in this process. A replication may use what an earlier one left in a cache.
_modules_run: set[str] = set()
# Tracing slows small fits by half, and a cell's replications soon stop showing new modules. So a
# process traces this many of each cell's at first, and then one in this many.
_TRACED = 20
_replications: Counter[str] = Counter()


class Study:
    """One benchmark command: its options, its cache, and its page in docs/results."""

    def __init__(self, name, description, simulated=True, arguments=None):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--reps", type=int, help="replications, in place of the study's own")
        parser.add_argument("--jobs", type=int, default=-1)
        parser.add_argument("--first-seed", type=int, default=0)
        parser.add_argument("--fresh", action="store_true", help="discard answers and nuisances")
        parser.add_argument("--cache", type=Path, default=CACHE)
        parser.add_argument("--write", action="store_true", help="write the page in docs/results")
        for flag, settings in (arguments or {}).items():
            parser.add_argument(flag, **settings)
        self.name, self.options, self.parts, self.modules = name, parser.parse_args(), [], set()
        self.folder = self.options.cache / name
        if self.options.fresh and self.folder.exists():
            shutil.rmtree(self.folder)
        counts = {k: v for k, v in vars(self.options).items() if k.endswith("reps") and v}
        reps = "".join(f" --{name.replace('_', '-')} {count}" for name, count in counts.items())
        errors = " Monte Carlo standard errors are in brackets." if simulated else ""
        self.add(
            f"# {description.splitlines()[0].rstrip('.')}\n\n"
            f"Written by `python -m benchmarks.{name} --write{reps}`.{errors}"
        )

    def run(self, function, cells, reps=None, seeds=None, timed=False):
        """The rows of ``function(seed, **cell)`` over cells and seeds, each run only once.

        Tracing would distort a time, so ``timed`` answers are taken to depend on the whole package.
        """
        if seeds is None:
            first = self.options.first_seed
            seeds = range(first, first + (self.options.reps or reps))
        # Workers cannot find the cached functions of __main__, so take the importable module's.
        if function.__module__ == "__main__":
            function = getattr(import_module(f"benchmarks.{self.name}"), function.__name__)
        tables = [self._run_cell(function, cell, seeds, timed) for cell in cells]
        return pd.concat(tables, ignore_index=True)

    def _run_cell(self, function, cell, seeds, timed):
        label = "-".join([function.__name__, *map(str, cell.values())])
        name = re.sub(r"[^\w.-]", "_", label)[:100]
        path = self.folder / "answers" / f"{name}-{joblib.hash(cell)[:10]}.jsonl"
        path.parent.mkdir(parents=True, exist_ok=True)
        # The last line of an interrupted run may be cut short, and has no newline.
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        answers = [json.loads(line) for line in lines]
        done = {one["seed"]: one for one in answers if not stamps.changes(one["stamp"])}
        path.write_text("".join(json.dumps(one) + "\n" for one in done.values()))
        todo = [seed for seed in seeds if seed not in done]
        parallel = joblib.Parallel(self.options.jobs, return_as="generator")
        calls = (joblib.delayed(_answer)(function, s, cell, self.folder, timed) for s in todo)
        with path.open("a") as file:
            for answer in tqdm(parallel(calls), label, len(todo), disable=None):
                done[answer["seed"]] = answer
                print(json.dumps(answer), file=file, flush=True)
        if not timed:
            self.modules.update(*(stamps.modules_of(done[seed]["stamp"]) for seed in seeds))
        return pd.DataFrame([{**cell, "seed": s, **row} for s in seeds for row in done[s]["rows"]])

    def add(self, text, table=None):
        self.parts.append(text if table is None else f"{text}\n\n{markdown(table)}")
        print(self.parts[-1], end="\n\n", flush=True)

    def finish(self):
        if self.options.write:
            self.path(".md").write_text("\n\n".join(self.parts) + "\n", "utf-8")
            canary, modules = run_canary(self.name, vars(self.options))
            stamps.write_stamp(self.name, self.modules | modules, canary)

    def path(self, suffix):
        folder = stamps.page_of(self.name).parent if self.options.write else self.options.cache
        folder.mkdir(parents=True, exist_ok=True)
        return folder / f"{self.name}{suffix}"


@contextmanager
def _quietly():
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        yield


def _answer(function, seed, cell, folder, timed):
    os.environ[_CACHE_VARIABLE] = str(folder)
    _replications[key := joblib.hash((function.__name__, cell))] += 1
    is_traced = not timed and (_replications[key] < _TRACED or _replications[key] % _TRACED == 0)
    with _quietly(), stamps.traced() if is_traced else nullcontext(set()) as modules:
        rows = json.loads(json.dumps(list(function(seed, **cell)), default=float))
    _modules_run.update(modules)
    if timed:
        modules = {*stamps.package_modules(), function.__module__, "benchmarks.workloads"}
    return {"seed": seed, "rows": rows, "stamp": stamps.make_stamp(_modules_run | modules)}


def _fitted_nuisances(estimator, X, T, Y):
    """The first half of ``fit``, so that no targeting or inference counts among their causes."""
    outcomes, _ = estimator._prepared(X, T, Y, {})
    outcomes.train(is_lean=False)
    [repeats] = outcomes.repeats.values()
    return tuple(map(Nuisances._of, repeats))


def cached_nuisances(estimator, X, T, Y):
    """The estimator's nuisances. They outlast any change to the code that only uses them."""
    if _CACHE_VARIABLE not in os.environ:
        return _fitted_nuisances(estimator, X, T, Y)
    folder = Path(os.environ[_CACHE_VARIABLE]) / "nuisances"
    path = folder / f"{joblib.hash((estimator, X, T, Y))}.pickle"
    if path.exists():
        with path.open("rb") as file:
            if not stamps.changes(stamp := pickle.load(file)):
                stamps.depends_on(stamps.modules_of(stamp))
                return pickle.load(file)
    with stamps.traced() as modules:
        nuisances = _fitted_nuisances(estimator, X, T, Y)
    folder.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{os.getpid()}")
    partial.write_bytes(pickle.dumps(stamps.make_stamp(modules)) + pickle.dumps(nuisances))
    partial.replace(path)
    return nuisances


def canary_options(name):
    """The options that a study's canary needs, such as a folder of data."""
    return list(inspect.signature(import_module(f"benchmarks.{name}").canary).parameters)


def run_canary(name, options):
    """A hash of the canary's numbers, and the modules that it ran, from a new process."""
    arguments = {option: options[option] for option in canary_options(name)}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_canary, name, arguments).result()


def _canary(name, arguments):
    os.environ.pop(_CACHE_VARIABLE, None)
    study = import_module(f"benchmarks.{name}")
    with _quietly(), stamps.traced() as modules:
        rows = json.dumps(list(study.canary(**arguments)), default=float)
    return stamps.digest(json.loads(rows, parse_float=_without_rounding_error)), modules


def _without_rounding_error(text):
    """Sums that are taken in another order differ in their last digits."""
    return f"{round(float(text), 9) + 0.0:.7g}"


def markdown(table):
    table = table.reset_index(drop=not any(table.index.names))
    cells = table.map(
        lambda v: "" if pd.isna(v) else f"{v:.4g}" if isinstance(v, float) else str(v)
    )
    lines = [list(map(str, table.columns)), ["---"] * table.shape[1], *cells.to_numpy().tolist()]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)
