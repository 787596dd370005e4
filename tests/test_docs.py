import re
import shutil

import pytest
from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SAMPLES = {
    f"{page.name}-{number}": sample
    for page in PAGES
    for number, sample in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
}


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.slow
def test_the_code_samples_run(name, tmp_path, monkeypatch):
    shutil.copy(ROOT / "tests/fixtures/records-format-1.jsonl.gz", tmp_path / "games.jsonl.gz")
    monkeypatch.chdir(tmp_path)
    defined = {}
    exec(SAMPLES[name], defined)
    assert {
        "env",
        "batch",
        "actions",
        "highest_number",
        "MeanCard",
        "learner",
        "agent",
    } & defined.keys()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else [""]
        assert target.exists()
        assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
