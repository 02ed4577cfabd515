import base64
import re
import subprocess
import sys
from html.parser import HTMLParser

from matplotlib.figure import Figure

from conrad_coffea.config.settings import Config, Plots
from conrad_coffea.formats.provenance import Input, Skipped
from conrad_coffea.formats.result import Injection
from conrad_coffea.report.page import html
from conrad_coffea.report.style import render
from conrad_coffea.significance.checks import Check


class Page(HTMLParser):
    """The tags of a page, and its words with single spaces between them."""

    def __init__(self, source):
        super().__init__()
        self.tags, self.pieces = [], []
        self.feed(source[source.index("<body>") :])
        self.words = " ".join(" ".join(self.pieces).split())

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.pieces.append(data)


def test_a_failed_check_stands_beside_the_significance(result):
    checks = [Check("closure", False, 4.0, "The data miss."), Check("drift", True, 3.0, "All is well.")]
    source = html(result(z_global=5.43, p_global=2.8e-8, checks=checks), {})
    top = Page("<body>" + re.search(r'<section class="answer failed">.*?</section>', source, re.DOTALL)[0]).words
    assert top.startswith("5.4σ z_global , p = 2.8e-08 The verdict. Failed check, closure: The data miss.")
    assert "All is well." not in top
    assert "drift passed All is well." in Page(source).words
    assert "can fake a signal" in Page(source).words


def test_the_working_points_with_truth_and_with_undefined_figures(result, point, undefined_point):
    points = [point(true_background=27, true_signal=23), undefined_point]
    words = Page(html(result(working_points=points, injected={"prong": Injection(1200, 34)}), {})).words
    for expected in (
        "prong: 1,200 events in the tail and 34 in the sideband",
        "FPR 0.01 FPR 0.001",
        "D low score, low met 10,000 0",
        "The paper's plain figures, uncorrected B·C/D predicted background in A 20.0 ± 2.1 –",
        "κ·B·C/D predicted background in A 25.0 ± 5.0 –",
        "+5.0% ± 10.0% –",
        "background in A 27 – signal in A 23 –",
        "for each in A +30.0% –",
        "FPR 0.001: D is empty.",
    ):
        assert expected in words
    assert "None" not in words


def test_a_blind_page_shows_the_validation_region(result, point):
    cutflow = {"jets": {"read": 10, "tail": None}}
    blind = result(blind=True, validation_points=[point()], validation_cut=850.0, cutflow=cutflow)
    words = Page(html(blind, {})).words
    assert "No data event with met > 1000 was used" in words
    assert "Working points in the validation region, 850 < met ≤ 1000" in words
    assert "jets 10 blind" in words
    assert "z_global" not in words


def test_names_stay_text(result, point):
    name = '<i>{{ 6 * 7 }}"&数</i>'
    source = html(
        result(
            verdict=name,
            checks=[Check(name, False, 0.0, name)],
            working_points=[point(note=name, contamination={f"signal:{name}": 0.1})],
            injected={name: Injection(1, 1)},
            cutflow={name: {name: 1}},
            notes=[name],
            skipped=[Skipped(name, name, name, (0, 1000))],
            inputs=[Input(name, "data", "caf\udce9.root", name, 1, "")],
            config=Config(tail_variable=name, plots=Plots(label=name)),
            processor=name,
        ),
        {},
    )
    assert "<i>" not in source
    assert f"{name} {name}, entries 0 to 1,000 {name}" in Page(source).words
    assert rb"caf\udce9.root" in source.encode()


def test_the_page_of_a_real_run_needs_no_other_file(trained):
    result, png = trained[1], render(Figure((2, 1), dpi=50))["png"]
    source = html(result, {"score": png})
    page = Page(source)
    (image,) = [attributes for _, attributes in page.tags if "src" in attributes or "href" in attributes]
    assert base64.b64decode(image["src"].removeprefix("data:image/png;base64,")) == png
    assert (image["width"], image["height"]) == ("100", "50")
    assert not re.search(r"url\(|@import|<link|<script", source)
    for expected in (result.verdict, result.inputs[0].file, "Seed 1", "tail_cut: 1000", "arXiv:2404.07258"):
        assert expected in page.words


def test_text_reports_do_not_load_matplotlib():
    modules = ", ".join(f"conrad_coffea.report.{name}" for name in ("plot_data", "page", "terminal"))
    subprocess.run([sys.executable, "-c", f"import sys, {modules}; assert 'matplotlib' not in sys.modules"], check=True)
