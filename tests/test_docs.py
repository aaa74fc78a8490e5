"""The manual's examples run."""

import re
from pathlib import Path

import pytest

import jostle

ROOT = Path(__file__).parents[1]
BLOCKS = [
    pytest.param(language, code, id=f"{page.name}-{number}")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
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
