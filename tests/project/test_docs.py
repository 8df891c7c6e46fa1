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
            # Other versions of the dependencies may move a result a little, and a long printout's
            # last details, such as the weights of like learners, a lot.
            if shown.count("\n") > 60:
                printed, shown = ("\n".join(t.split("\n")[:30]) for t in (printed, shown))
            found, wanted = (
                [float(n.replace(",", "")) for n in NUMBER.findall(t)] for t in (printed, shown)
            )
            assert found == pytest.approx(wanted, rel=0.1, abs=0.011)


@pytest.mark.filterwarnings("error")
def test_the_nhefs_example(tmp_path, capsys):
    runpy.run_path(str(ROOT / "examples" / "nhefs.py"))["main"](str(tmp_path / "plot.png"))
    assert "Stacking weights" in capsys.readouterr().out
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
