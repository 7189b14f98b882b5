"""The reports in Chromium, with the network blocked."""

import io
import os
import shutil

import pytest
from matplotlib.image import imread
from pages import integrated, study

import stablepca as spc

BATCHES = ["<script>alert(1)</script>", "$x^2$", '"><img src=x onerror=alert(1)>']
TYPES = ["{{ 7 * 7 }} &amp;", "`a` <b>Клетка</b>", "long" * 40]
TITLE = "</title><script>alert(1)</script>"
MOST_LINES_OF_A_NUMBER = """Math.max(...[...document.querySelectorAll('td.number')].map(cell => {
    const range = document.createRange();
    range.selectNodeContents(cell);
    return range.getClientRects().length;
}))"""
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "google-chrome", "chromium-browser")
    if (program := next(filter(None, map(shutil.which, names)), None)) is None:
        end = pytest.fail if os.environ.get("STABLEPCA_REQUIRE_BROWSER") else pytest.skip
        end("needs Chromium on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET)


@pytest.fixture(scope="module")
def objects():
    fit = integrated(study(batches=BATCHES, types=TYPES))
    query = study(batches=BATCHES, types=TYPES, seed=1)
    spc.tl.project(query, fit)
    spc.tl.transfer_labels(query, fit, "type")
    return {"fit": fit, "query": query}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "n_figures"), [("fit", 8), ("query", 4)])
def test_the_page_stands_alone_and_shows_labels_as_text(
    browser, objects, tmp_path, name, n_figures
):
    file = spc.pl.report(objects[name], tmp_path / "a.html", label_key="type", title=TITLE)
    page, requests, complaints = browser.new_context(offline=True).new_page(), [], []
    page.on("request", lambda request: requests.append(request.url))
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda what: complaints.append(what))
    page.goto(file.as_uri())

    assert page.title() == TITLE
    assert page.get_by_text("Mixing in PCA").first.is_hidden()
    page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
    assert all(label in page.inner_text("main") for label in BATCHES + TYPES)
    assert page.locator("script, b, iframe, [onerror]").count() == 0
    assert page.locator("img").count() == n_figures
    for image in page.locator("img").all():
        assert image.evaluate("image => image.naturalWidth") > 300
        pixels = imread(io.BytesIO(image.screenshot()))[..., :3]
        assert (pixels.max(axis=2) - pixels.min(axis=2) > 0.2).mean() > 0.002  # it has colour
    for width, medium in [(1200, "screen"), (320, "screen"), (680, "print")]:
        page.set_viewport_size({"width": width, "height": 800})
        page.emulate_media(media=medium)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate(MOST_LINES_OF_A_NUMBER) == 1
    assert [url for url in requests if not url.startswith("data:")] == [file.as_uri()]
    assert complaints == []
