import base64
import re
import subprocess
import sys
from html.parser import HTMLParser

import pytest

from conrad_coffea import Result
from conrad_coffea.config.settings import Config, Plots
from conrad_coffea.formats.provenance import Input, Reading, Skipped
from conrad_coffea.formats.result import Figures, Injection
from conrad_coffea.method.excess.findings import Check
from conrad_coffea.output.histograms.files import read_histograms
from conrad_coffea.report.figures import draw
from conrad_coffea.report.page import html, notebook_html
from tests.searches import ROOT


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


def test_the_abcd_section_explains_a_non_closure_and_marks_undefined_figures(result, point, undefined_point):
    points = [point(true_signal=23, systematics={"abcd_drift": 0.029, "pileup": -0.01}), undefined_point]
    validation = [point(A=26, non_closure=None), undefined_point]
    words = Page(html(result(working_points=points, validation_points=validation, validation_cut=850.0), {})).words
    for expected in (
        "the significance to quote does not use it",
        "0.01 50 100 2,000 10,000 20.0 ± 2.1 25.0 ± 5.0 23 0.001 0 0 0 0 – – –",
        "At 0.001: D is empty.",
        "that check tests the background model, and not ABCD",
        "Non-closure 0.01 26 25.0 ± 5.0 +5.0% ± 10.0% 0.001 0 – –",
        "0.01 6.7 4.9 3.4 1.25 ± 0.12",
        "drift +2.9% +0.0% pileup -1.0% +0.0%",
        "all four regions alike +30.0% –",
    ):
        assert expected in words
    assert not re.search("None|[lL]ocal", words)


def test_what_the_fit_found(result, findings):
    datasets = {"top": Reading({"met": "PuppiMET"}, "genWeight", "genEventSumw", 1250.5, 0.25)}
    words = Page(html(result(**findings(), datasets=datasets), {})).words
    for expected in (
        "Fitted events 388 ± 44 Local significance 8.8σ Jet mass [GeV] 302 (259 to 317)",
        "MET [GeV] Observed Expected up to 1000 500 500 ± 30 above 1000 263 115 ± 10",
        "2018 88 ± 20 3.5σ 63 35.0 ± 6.0 A common signal strength in all channels has a p-value of 0.37.",
        f"run event entry Jet mass [GeV] File jets 92% 1 {2**60 + 1} – 301.5 mass.root jets 50% – – 7 299 b.root",
        "χ² = 112.3 for 100 degrees of freedom. Their p-value, multiplied by the number of features, is 0.19",
        "mass simulated 4,390 414 learned component 1 learned in the sideband -120 -15",
        "learned component 1 Jet mass [GeV] 80 (70 to 95)",
        "would be 7.2σ. The uncertainty that costs most is a drift",
        "mass drift – -0.50 ± 0.90 -0.30 top rate simulation 50.00% +1.00 ± 0.50 +0.01",
        "top met: PuppiMET genWeight genEventSumw 1250.5 0.25",
        "jet_pt:",
    ):
        assert expected in words


def test_each_channel_has_its_own_figures_and_abcd(result, point):
    checks = [Check("closure", False, 4.0, "The data miss.")]
    channels = {
        "2017": Figures(z_global=1.23, working_points=[point(A=77)]),
        "2018": Figures(z_global=4.56, working_points=[point(A=88)], checks=checks),
    }
    words = Page(html(result(z_global=4.0, channels=channels), {})).words
    assert "2017 1.2σ none 2018 4.6σ closure" in words
    assert re.search("Channel 2017 .* 0.01 77 .*Channel 2018 .* 0.01 88 ", words)


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_result_has_a_page(version):
    stored = Result.load(ROOT / "tests" / "data" / f"format{version}")
    words = Page(html(stored, {})).words
    assert words.startswith(f"{stored.z_global:.1f}σ")
    assert ("and the systematic uncertainties" in words) == (version == 2)


def test_the_page_of_a_table_claims_no_cuts(result):
    words = Page(html(result(datasets={"pairs": Reading(weights="none")}), {})).words
    assert "tail_variable: met" in words
    assert not re.search("jet_pt|photon|collections", words)


def test_a_blind_page_shows_the_validation_region(result, point, findings):
    fitted = {key: findings()[key] for key in ("components", "nuisances")}
    cutflow = {"jets": {"read": 10, "tail": None}}
    blind = result(blind=True, validation_points=[point()], validation_cut=850.0, cutflow=cutflow, **fitted)
    words = Page(html(blind, {})).words
    assert "No data event with MET > 1000 GeV was used" in words
    assert "the events that pass, in the validation region" in words
    assert "jets 10 blind" in words
    assert "mass simulated 4,390 blind" in words
    assert "+1.00 ± 0.50" in words
    assert not re.search("σ|Impact|the excess", words)


def test_names_stay_text(result, point, findings):
    name = '<i>{{ 6 * 7 }}"&数</i>'
    odd = result(
        **findings(name),
        datasets={name: Reading({name: name}, name)},
        verdict=name,
        checks=[Check(name, False, 0.0, name)],
        working_points=[point(note=name, systematics={name: 0.1}, contamination={f"signal:{name}": 0.1})],
        injected={name: Injection(1, 1)},
        cutflow={name: {name: 1}},
        notes=[name],
        skipped=[Skipped(name, name, name, (0, 1000))],
        inputs=[Input(name, "data", "caf\udce9.root", name, 1, "")],
        config=Config(plots=Plots(label=name, labels={"met": name}, units={"met": name})),
        processor=name,
    )
    source = html(odd, {})
    assert "<i>" not in source + notebook_html(odd)
    assert f"{name} 302 (259 to 317)" in Page("<body>" + notebook_html(odd)).words
    assert f"{name} {name}, entries 0 to 1,000 {name}" in Page(source).words
    assert rb"caf\udce9.root" in source.encode()


def test_the_page_of_a_real_run_needs_no_other_file(trained):
    result, png = trained[1], draw(read_histograms(*trained), "score")["png"]
    source = html(result, {"score": png})
    page = Page(source)
    (image,) = [attributes for tag, attributes in page.tags if tag == "image"]
    assert base64.b64decode(image["href"].removeprefix("data:image/png;base64,")) == png
    assert all(one.get("href", "#").startswith("#") and "src" not in one for _, one in page.tags if one != image)
    assert not re.search(r"url\(|@import|<link|<script", source)
    for expected in (result.inputs[0].file, "seed 1", "tail_cut: 1000", "arXiv:2404.07258"):
        assert expected in page.words


def test_text_reports_do_not_load_matplotlib():
    modules = ", ".join(
        f"conrad_coffea.{name}" for name in ("report.page", "report.terminal", "output.result", "report.plot_data")
    )
    subprocess.run([sys.executable, "-c", f"import sys, {modules}; assert 'matplotlib' not in sys.modules"], check=True)
