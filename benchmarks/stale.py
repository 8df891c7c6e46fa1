"""List the pages of results whose code or libraries have changed since they were written.

With ``--canary``, each such study runs a few seeds. If their numbers are what they were, the page
stands, and gets a new stamp. The exit status is 1 if any page is left stale.
"""

import argparse
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks import stamps
from benchmarks.study import canary_options, run_canary

_NAMED = 3  # of the changed modules, to keep to one line a page


def studies():
    return sorted(page.stem for page in stamps.page_of("any").parent.glob("*.md"))


def verdict(study, options=None):
    """Why the page is stale, or nothing. Given ``options``, its canary may renew it."""
    if not (stamp := stamps.read_stamp(study)):
        return "it has no stamp"
    if stamp["page"] != stamps.page_fingerprint(study):
        return "its main function has changed, so run it with --write"
    if not (changed := stamps.changes(stamp)):
        return ""
    rest = f" and {len(changed) - _NAMED} more" if changed[_NAMED:] else ""
    reason = f"changed: {', '.join(changed[:_NAMED])}{rest}"
    if options is None:
        return reason
    if lacking := [name for name in canary_options(study) if not options[name]]:
        return f"{reason}; its canary needs --{lacking[0]}"
    canary, modules = run_canary(study, options)
    if canary != stamp["canary"]:
        return f"its canary has moved, so run it with --write; {reason}"
    stamps.write_stamp(study, modules | stamps.modules_of(stamp), canary)
    print(f"{study}: its canary is identical, so the page stands", flush=True)
    return ""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help="by default, all of them")
    parser.add_argument("--canary", action="store_true")
    parser.add_argument("--acic", type=Path, help="the folder for the two ACIC studies")
    parser.add_argument("--data", type=Path, help="the folder for real_data")
    parser.add_argument("--uci", type=Path, help="the folder for densities")
    parser.add_argument("--outside", type=Path, help="the folder for outside")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    if unknown := set(options.studies) - set(studies()):
        parser.error(f"{sorted(unknown)} are not among the studies, {studies()}")
    names, given = options.studies or studies(), vars(options) if options.canary else None
    with ThreadPoolExecutor(options.jobs) as pool:
        reasons = list(pool.map(lambda name: verdict(name, given), names))
    stale = [f"{name}: {reason}" for name, reason in zip(names, reasons, strict=True) if reason]
    print(*stale, f"{len(stale)} of {len(names)} pages are stale.", sep="\n")
    sys.exit(bool(stale))


if __name__ == "__main__":
    main()
