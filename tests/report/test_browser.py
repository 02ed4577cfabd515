"""The report in a headless Chromium, at the width of a desktop and of a phone."""

import io
import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread
from playwright.sync_api import sync_playwright

from conrad_coffea import run
from conrad_coffea.formats.provenance import Skipped
from conrad_coffea.method.excess.findings import Check, Contributor, Share
from conrad_coffea.output.histograms.files import read_histograms
from conrad_coffea.report.figures import draw
from conrad_coffea.report.page import html
from tests.searches import small_fileset

NAMES = ("chromium-headless-shell", "chromium", "chromium-browser", "google-chrome")
BROWSER = next(filter(None, map(shutil.which, NAMES)), None)
OFFLINE = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
SCREENS = {"desktop": {"width": 1280, "height": 720}, "phone": {"width": 390, "height": 844}}
KINDS = ["discovery", "null", "blind", "failed", "crowded"]

pytestmark = pytest.mark.skipif(not BROWSER, reason="needs Chromium or Chrome on the PATH")

FAULTS = """() => {
  const faults = [], range = document.createRange(), edge = document.documentElement.clientWidth;
  for (const one of document.querySelectorAll("html, main, main *:not(use)")) {
    const box = one.getBoundingClientRect();
    if (box.left < 0 || box.right > edge + 0.5 || (one.clientWidth && one.scrollWidth > one.clientWidth + 1))
      faults.push("overflows: " + one.outerHTML.slice(0, 100));
  }
  for (const cell of document.querySelectorAll("td")) {
    if (!/^[-+\\d][-+\\d.,%σe± ]*$/.test(cell.textContent)) continue;
    range.selectNodeContents(cell);
    if (range.getClientRects().length > 1) faults.push("broken: " + cell.textContent);
  }
  // The smallest type in a plot has 10 points, which are 16.7 pixels of its picture.
  for (const panel of document.querySelectorAll(".panel, .legend"))
    if (panel.checkVisibility() && 16.7 * panel.clientWidth / panel.viewBox.baseVal.width < 9.9)
      faults.push("too small: " + panel.ariaLabel);
  return faults;
}"""
FOLLOW = """links => links.map(link => {
  link.click();
  const heading = document.querySelector(":target > h2");
  return [link.innerText, heading.innerText, heading.getBoundingClientRect().top];
})"""


def crowded(result):
    """Long names, many variables, large numbers and channels."""
    name = "/GJets_HT-600ToInf_TuneCP5_13TeV-madgraphMLM-pythia8/RunIISummer20UL18NanoAODv9-v2/NANOAODSIM"
    event = Contributor(name, f"{name}.root", {"event": 2**63 - 1}, {f"x{n}": -1.23456e-7 for n in range(20)}, 0.5)
    shares = dict.fromkeys([name, "2018"], Share(123_456.0, 7890.0, 12.3, 1_234_567, 1_111_111.1, 22_222.2))
    excess = replace(result.leading, channels=shares, agreement=0.5)
    return replace(
        result,
        leading=excess,
        excesses=[excess] * 4,
        channels=dict.fromkeys(shares, result),
        notes=[name],
        strays=[event],
        stray_events=1,
        skipped=[Skipped(name, name, name, (0, 10**9))],
        cutflow={name: {f"a_rather_long_cut_{n}": 10**10 for n in range(9)}},
    )


def with_figures(folder, result, *names):
    plot_data = read_histograms(folder, result)
    return html(result, {name: draw(plot_data, name)["png"] for name in names})


@pytest.fixture(scope="module")
def reports(tmp_path_factory, trained, quick, inline):
    """By kind, a folder with a report.html, and with a result.json where it is a real run's."""
    top = tmp_path_factory.mktemp("reports")
    datasets, config = small_fileset(top), quick | {"plots": {"draw": True}, "luminosity": 20}
    blind = run(datasets, top / "blind", config=quick, blind=True, execution=inline)
    found = run(datasets, top / "discovery", config=config, inject={"three_prong": 200}, execution=inline)
    pictures = {path.stem: path.read_bytes() for path in top.glob("discovery/plots/*.png")}
    failure = Check("closure", False, 4.4, "The data miss the background model by +4.4σ in 850 < met ≤ 1000.")
    for kind, page in {
        "null": with_figures(*trained, "limits", "stack_tail"),
        "blind": with_figures(top / "blind", blind, "stack_validation"),
        "failed": html(replace(found, checks=[failure, *found.checks[:1]]), pictures),
        "crowded": html(crowded(found), pictures),
    }.items():
        (top / kind).mkdir(exist_ok=True)
        (top / kind / "report.html").write_text(page, "utf-8")
    shutil.copy(trained[0] / "result.json", top / "null")
    return top


@pytest.fixture(scope="module")
def browser(reports):
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER, args=OFFLINE)


@pytest.fixture(scope="module", params=SCREENS)
def visit(request, browser, reports):
    page = browser.new_page(viewport=SCREENS[request.param], offline=True)

    def opened(kind, unfolded=False):
        page.goto((reports / kind / "report.html").as_uri())
        page.evaluate("open => document.querySelectorAll('details').forEach(one => one.open = open)", unfolded)
        return page

    return opened


def figures(text):
    return [float(one.replace(",", "")) for one in re.findall(r"[-+]?[0-9][0-9,]*(?:\.[0-9]+)?(?:e[-+][0-9]+)?", text)]


def cells(page, table):
    """The figures of each row, without its name."""
    rows = page.locator(f"#{table} tbody tr")
    return list(
        map(
            figures,
            rows.evaluate_all("rows => rows.map(row => [...row.cells].slice(1).map(c => c.innerText).join(' '))"),
        )
    )


def assert_rounded(shown, rows, keys, step):
    np.testing.assert_allclose(shown, [[row[key] for key in keys.split()] for row in rows], atol=step / 2 + 1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_nothing_overflows_or_is_cut_or_too_small(visit, kind):
    assert visit(kind, unfolded=True).evaluate(FAULTS) == []


@pytest.mark.parametrize("kind", ["discovery", "null", "blind", "crowded"])
def test_every_link_of_the_contents_leads_to_its_section(visit, kind):
    page = visit(kind)
    visits = page.locator("nav a").evaluate_all(FOLLOW)
    assert len(visits) == page.locator("section").count() >= 6
    for link, heading, top in visits:
        assert heading.startswith(link)
        assert -1 <= top < page.viewport_size["height"] - 30
    targets = page.locator("a").evaluate_all("all => all.map(one => !!document.getElementById(one.hash.slice(1)))")
    assert all(targets)


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("discovery", "A discovery-level excess.* GeV.*✓ closure.*conrad confirm"),
        ("null", "No significant excess.*upper limits.*✓ closure.*conrad limit"),
        ("blind", "Blind.*✓ closure.*conrad reach"),
        ("failed", "but a check failed.*The data miss.*✗ closure.*Find the cause"),
    ],
)
def test_the_first_screen_has_the_answer_and_a_plot(visit, kind, words):
    page = visit(kind)
    answer = page.locator("header")
    assert answer.evaluate("one => one.getBoundingClientRect().bottom <= innerHeight")
    assert re.search(words, " ".join(answer.inner_text().split()))
    assert answer.inner_text().count("σ") == {"blind": 0, "failed": 2}.get(kind, 1)
    dark = imread(io.BytesIO(page.locator("header .panel").first.screenshot())).min(axis=2) < 0.5
    assert 0.01 < dark.mean() < 0.2


@pytest.mark.parametrize("kind", ["discovery", "null"])
def test_the_numbers_are_those_of_the_result(visit, reports, kind):
    page, stored = visit(kind, unfolded=True), json.loads((reports / kind / "result.json").read_text())
    leading, goodness = stored["leading"], stored["goodness"]

    def shown(selector):
        return figures(page.locator(selector).first.inner_text())

    assert_rounded([shown("#significance") + shown("#z-stat")], [stored], "z_global z_stat", 0.1)
    assert shown(".verdict p") == pytest.approx([stored["p_global"]], rel=0.05)
    assert_rounded([shown("#goodness")[:2]], [goodness], "chi2 ndof", 0.1)
    (events, error), (z_local,), *_ = cells(page, "excesses")
    assert_rounded([[events, error]], [leading], "events error", 1)
    assert z_local == pytest.approx(leading["z_local"], abs=0.05)
    assert_rounded(cells(page, "by-m"), leading["by_m"], "observed expected expected_error", 1)
    keys = "A B C D predicted predicted_error corrected corrected_error"
    assert_rounded([row[:8] for row in cells(page, "yields")][:2], stored["working_points"][:2], keys, 0.1)
    assert cells(page, "cutflow") == [list(counts.values()) for counts in stored["cutflow"].values()]
    ranked = sorted(stored["nuisances"], key=lambda one: (-abs(one["impact"] or 0), -abs(one["pull"])))
    assert_rounded([row[-3:] for row in cells(page, "nuisances")], ranked, "pull error impact", 0.01)
    ranges = [box for box in stored["survey"] if len(box["cuts"]) == 2 and box["cuts"]["met"] == [1000, None]]
    assert_rounded([row[3:5] for row in cells(page, "limits")], ranges, "limit expected_limit", 0.1)
    if kind == "null":
        limits = [box["limit"] for box in ranges]
        assert shown(".finding")[-2:] == [round(min(limits)), round(max(limits))]
    else:
        assert shown(".finding")[:2] == [events, error]
        assert_rounded([shown(".finding + .finding")[-3:]], [leading["region"]], "observed expected expected_error", 1)
        assert [row[5] for row in cells(page, "limits")] == pytest.approx(
            [box["limit"] / 20 for box in ranges], rel=0.006
        )
