import re
import runpy
import shutil

import chex
import pytest
from helpers import ROOT

import jaxlocm

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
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
    outcomes = {"env", "batch", "actions", "result", "metrics", "params"} & defined.keys()
    assert outcomes
    for name in outcomes & {"metrics", "params"}:
        chex.assert_tree_all_finite(defined[name])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else [""]
        assert target.exists()
        assert anchor in [
            re.sub(r"[^\w-]", "", each.lower().replace(" ", "-")) for each in headings
        ]


def test_the_citation_and_the_changelog_have_the_version():
    assert f"\n## {jaxlocm.__version__}\n" in (ROOT / "CHANGELOG.md").read_text()
    assert f"\nversion: {jaxlocm.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_api_page_has_every_public_name_as_its_docstring_has_it():
    page = (ROOT / "docs/api.md").read_text()
    assert set(jaxlocm.__all__) <= set(re.findall(r"^### (.*)", page, re.MULTILINE))
    written = runpy.run_path(str(ROOT / "scripts/docs/write_api.py"))["page"]()
    assert page == written, "run python scripts/docs/write_api.py"
