"""Every example in the README and the manual runs, and prints what its page shows."""

import re
import runpy

import pytest
from matplotlib import pyplot

from docs.refresh import EXAMPLE, run
from tests.helpers import ROOT

PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in p.read_text("utf-8")
]
NUMBER = re.compile(r"-?\d[\d,]*\.?\d*")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page):
    namespace = {"__name__": "__main__"}
    for example in EXAMPLE.finditer(page.read_text("utf-8")):
        printed = run(example, page, namespace)
        if example["picture"]:
            assert pyplot.get_fignums() and (page.parent / example["picture"]).exists()
        pyplot.close("all")
        if shown := example["output"]:
            assert NUMBER.sub("", printed).split() == NUMBER.sub("", shown).split()
            # Another processor, or other versions of the dependencies, may move a result a little,
            # and a long printout's details of the learners, which come last, a lot.
            if shown.count("\n") > 60:
                printed, shown = ("\n".join(t.split("\n")[:25]) for t in (printed, shown))
            found, wanted = (
                [float(n.replace(",", "")) for n in NUMBER.findall(t)] for t in (printed, shown)
            )
            assert found == pytest.approx(wanted, rel=0.1, abs=0.011)


@pytest.mark.filterwarnings("error")
def test_the_nhefs_example(tmp_path, capsys):
    runpy.run_path(str(ROOT / "examples" / "nhefs.py"))["main"](str(tmp_path / "plot.png"))
    assert "Stacking weights" in capsys.readouterr().out
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def table_rows(page):
    lines = (ROOT / page).read_text("utf-8").splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if line[:1] == "|"]


def test_the_readme_quotes_the_pages_of_results():
    outside = {tuple(row[:2]): row[3:5] for row in table_rows("docs/results/outside.md")}
    entrants = [row for row in table_rows("docs/results/acic_entrants.md")[2:] if row[3]]
    ours = next(row for row in entrants if "sktmle" in row[0])
    best = min((row for row in entrants if row is not ours), key=lambda row: float(row[1]))
    wanted = [[ours[1], ours[3], best[1], best[3]]]
    rivals = {"acic2019_low": "OLS", "acic2019_high": "OLS"}
    for name, rival in (rivals | dict.fromkeys(["acic2017", "realcause"], "DoubleML")).items():
        wanted.append(outside[name, "sktmle"] + outside[name, rival])
    quoted = [row for row in table_rows("README.md") if "docs/results/" in row[0]]
    assert [row[1:3] + row[4:] for row in quoted] == wanted
    assert all(("beats us" in row[3]) == (float(row[4]) < float(row[1])) for row in quoted)
    assert f"best of {len(entrants) - 1} entrants" in quoted[0][3]

    text, (head, _, *speeds) = (ROOT / "README.md").read_text(), table_rows("docs/results/speed.md")
    for pattern, work in [
        (r"([\d.]+) times as fast", "on DoubleML"),
        (r"([\d.]+) times as long", "CUPED"),
    ]:
        measured = next(float(row[head.index("CPU")]) for row in speeds if work in row[0])
        assert float(re.search(pattern, text)[1]) == pytest.approx(measured, rel=0.1)
