"""The manual's examples run."""

import re
import shlex
from pathlib import Path

import pytest
from helpers import assert_mean

import jostle
from jostle.cli import app

ROOT = Path(__file__).parents[1]
TUTORIAL = ROOT / "docs/tutorial.md"
BLOCKS = [
    pytest.param(language, code, id=f"{page.name}-{number}")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if page != TUTORIAL
    for number, (language, code) in enumerate(
        re.findall(r"^```(python|toml)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
    )
    # Parts of a model have no [space].
    if language == "python" or "[space]" in code
]


@pytest.mark.parametrize(("language", "code"), BLOCKS)
def test_example(language, code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if language == "python":
        exec(code, {})
    else:
        Path("model.toml").write_text(code, "utf-8")
        assert jostle.check("model.toml").warnings == ()


def test_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in re.findall(
        r"^```(\w+)\n(.*?)^```", TUTORIAL.read_text("utf-8"), re.S | re.M
    ):
        if language == "toml":
            Path("model.toml").write_text(code, "utf-8")
        elif language == "python":
            exec(code, names)
        else:
            for line in code.splitlines():
                assert not app(shlex.split(line)[1:], standalone_mode=False)
    assert Path("first/report.html").exists() and Path("titration/response.png").exists()
    # What the text promises.
    for name, promised in (("dilute", 22), ("crowded", 26)):
        bound = names[name].counts.sel(species="Complex", time=slice(1000, 2000))
        assert_mean(bound.mean("time"), promised, resolves=None)


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
                slugs = [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings]
                assert anchor in slugs, f"{page.name}: {path}#{anchor}"
