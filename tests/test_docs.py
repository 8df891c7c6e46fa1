"""Every example in the README and the manual runs, and prints what its page shows."""

import re
import runpy
from pathlib import Path

import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parent.parent
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in p.read_text("utf-8")
]
BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
NUMBER = re.compile(r"-?\d[\d,]*\.?\d*")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, capsys):
    namespace = {"__name__": "__main__"}
    for code, shown in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(code, page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        if shown:
            assert NUMBER.sub("", printed).split() == NUMBER.sub("", shown).split()
            # Other versions of the dependencies may move a result a little.
            found, wanted = (
                [float(n.replace(",", "")) for n in NUMBER.findall(t)] for t in (printed, shown)
            )
            assert found == pytest.approx(wanted, rel=0.1, abs=0.011)
    pyplot.close("all")


@pytest.mark.filterwarnings("error")
def test_the_nhefs_example(tmp_path, capsys):
    runpy.run_path(str(ROOT / "examples" / "nhefs.py"))["main"](str(tmp_path / "plot.png"))
    assert "Stacking weights" in capsys.readouterr().out
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
