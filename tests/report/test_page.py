import base64
import re
import subprocess
import sys
from html.parser import HTMLParser

from matplotlib.figure import Figure

from conrad_coffea.config.settings import Config, Plots
from conrad_coffea.formats.provenance import Input, Reading, Skipped
from conrad_coffea.formats.result import Injection
from conrad_coffea.report.page import html, notebook_html
from conrad_coffea.report.style import render
from conrad_coffea.significance.excess.checks import Check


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


def test_what_the_fit_found(result, point, findings):
    points = [point(systematics={"abcd_drift": 0.029, "pileup": -0.01}), point()]
    datasets = {"top": Reading({"met": "PuppiMET"}, "genWeight", "genEventSumw", 1250.5, 0.25)}
    words = Page(html(result(**findings(), working_points=points, datasets=datasets), {})).words
    for expected in (
        "5.4σ z_global , p = 2.8e-08 7.2σ z_stat",
        "drift 1.50σ, learned 0.25σ",
        "events 388 ± 44 local significance 8.8σ mass 302 (259 to 317)",
        f"dataset share run event entry mass file jets 92% 1 {2**60 + 1} – 301.5 mass.root jets 50% – – 7 299 b.root",
        "mass simulated 4,390 414 learned component 1 learned in the sideband -120 -15",
        "learned component 1 mass 80 (70 to 95)",
        "mass drift – -0.50 ± 0.90 -0.30 top rate simulation 50.00% +1.00 ± 0.50 +0.01",
        "drift as the fit leaves it +2.9% +0.0% pileup your variation -1.0% +0.0%",
        "top met: PuppiMET genWeight genEventSumw 1250.5 0.25",
        "jet_pt:",
    ):
        assert expected in words


def test_the_page_of_a_table_claims_no_cuts(result):
    words = Page(html(result(datasets={"pairs": Reading(weights="none")}), {})).words
    assert "tail_variable: met" in words
    assert not re.search("jet_pt|photon|collections", words)


def test_a_blind_page_shows_the_validation_region(result, point, findings):
    fitted = {key: findings()[key] for key in ("components", "nuisances")}
    cutflow = {"jets": {"read": 10, "tail": None}}
    blind = result(blind=True, validation_points=[point()], validation_cut=850.0, cutflow=cutflow, **fitted)
    words = Page(html(blind, {})).words
    assert "No data event with met > 1000 was used" in words
    assert "Working points in the validation region, 850 < met ≤ 1000" in words
    assert "jets 10 blind" in words
    assert "mass simulated 4,390 blind" in words
    assert "+1.00 ± 0.50" in words
    assert not re.search("z_global|impact|excess", words)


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
        config=Config(tail_variable=name, plots=Plots(label=name)),
        processor=name,
    )
    source = html(odd, {})
    assert "<i>" not in source + notebook_html(odd)
    assert f"{name} 302 (259 to 317)" in Page("<body>" + notebook_html(odd)).words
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
    modules = ", ".join(
        f"conrad_coffea.{name}" for name in ("report.page", "report.terminal", "output.result", "report.plot_data")
    )
    subprocess.run([sys.executable, "-c", f"import sys, {modules}; assert 'matplotlib' not in sys.modules"], check=True)
