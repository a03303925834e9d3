"""The code in the README and the manual runs, and their links lead somewhere."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from statsmodels.miscmodels.ordinal_model import OrderedModel

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page):
    return re.findall(r"^```python\n(.*?)^```$", page.read_text(), re.DOTALL | re.MULTILINE)


def slug(heading):
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded:DeprecationWarning")
@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=() if page == PAGES[0] else pytest.mark.long)
        for page in PAGES
        if code(page)
    ],
)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in code(page):
        exec(compile(block, page.name, "exec"), names)
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")
    assert "pmp" in names
    if page.name == "pymc.md":
        assert_recipes_find_the_step(**names)


def assert_recipes_find_the_step(pmp, trial, grade, ordinal, censored, **_):
    is_high = trial["dose"] >= 5
    odds = OrderedModel(grade, is_high.astype(float), distr="logit").fit(disp=False).params.iloc[0]
    # Censoring hides half of the step from plain means.
    step = np.diff(trial["y"].groupby(is_high).mean())[0]
    for idata, means, expected in [(ordinal, "log_odds", odds), (censored, "means", step)]:
        found = idata["posterior"][means].values @ [-0.5, -0.5, 0.5, 0.5]
        assert abs(found.mean() - expected) < 2 * found.std() < 0.35 * expected
        assert pmp.cut_probabilities(idata)["probability"][1] > 0.99


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in map(slug, headings)
    assert page.name in PAGES[0].read_text() or page == PAGES[0]


def test_the_readme_lists_every_notebook():
    """The site's gallery is made from that list."""
    listed = re.findall(r"^\| \[.*\]\(examples/(\w+\.ipynb)\)", PAGES[0].read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(path.name for path in ROOT.glob("examples/*.ipynb"))
