"""The manual's links work, both in the Markdown and in the built site, and the site needs no network."""

import re
import subprocess
import sys
from functools import cache
from html.parser import HTMLParser
from urllib.parse import unquote, urlsplit

import pytest
from support import ROOT

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "outputs" / "README.md", *sorted(DOCS.rglob("*.md"))]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def anchors(page):
    """As a git host makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_in_the_markdown_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


class Html(HTMLParser):
    """A page's ids, the links that a reader may follow, and what the browser loads unasked."""

    def __init__(self, path):
        super().__init__()
        self.ids, self.links, self.loads = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        given = dict(attrs)
        self.ids.add(given.get("id"))
        (self.links if tag == "a" else self.loads).extend(given[key] for key in ("href", "src") if given.get(key))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    sphinx = "import gc, runpy; gc.disable(); runpy.run_module('sphinx', run_name='__main__')"  # collecting is slow
    command = [sys.executable, "-c", sphinx, "--quiet", "--fail-on-warning", DOCS, folder]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder


@pytest.mark.slow
def test_the_site_has_no_broken_link_and_loads_nothing_from_the_network(site):
    read = cache(Html)
    pages = list(site.rglob("*.html"))
    assert len(pages) > len(list(DOCS.rglob("*.md")))
    for page in pages:
        assert [address for address in read(page).loads if urlsplit(address).netloc] == [], page
        for address in map(urlsplit, read(page).links + read(page).loads):
            if not address.scheme:
                target = (page.parent / unquote(address.path)).resolve() if address.path else page
                assert target.is_file() and target.is_relative_to(site), (page, address.path)
                assert not address.fragment or address.fragment in read(target).ids, (page, address.geturl())
    for sheet in site.rglob("*.css"):
        assert not re.search(r"""(url\(|@import)\s*["']?(https?:)?//""", sheet.read_text(encoding="utf-8")), sheet


@pytest.mark.slow
def test_the_site_can_be_searched_from_its_files_and_shows_the_notebook(site, browser):
    with browser.new_context(offline=True) as context:
        page, requests = context.new_page(), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(f"{(site / 'search.html').as_uri()}?q=predict_survival")
        page.locator("#search-results a", has_text="FrailtyCWM.predict_survival").first.click()
        assert "Returns" in page.locator("dt:target + dd").text_content()
        page.goto((site / "hospitals.html").as_uri())
        assert (
            page.evaluate("[...document.querySelectorAll('.cell_output img')].filter(i => i.naturalWidth).length") >= 5
        )
    assert [url for url in requests if not url.startswith(("file:", "data:"))] == []
