"""The report: what its first screen says, what it leaves out, and how it looks in a browser."""

import os
import re
import shutil
from html.parser import HTMLParser

import pytest

import idcirc
from idcirc.render.labels import percent, readable, with_unit, without_noise
from tests.render.test_pictures import HOSTILE, ODD, UMBRELLA
from tests.support.what_if import model


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.words, self.text = [], [], [], ""
        self.feed(html[html.index("<body>") :])

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [v for k, v in attributes if k.endswith(("href", "src")) or k[:2] == "on"]

    def handle_data(self, data):
        self.text += data
        self.words += data.split()


def first_screen(html):
    return Page(html[: html.index("<h2>")]).text


def headings(html):
    return re.findall("<h2>(.*?)</h2>", html)


@pytest.fixture(scope="module")
def sick_sicker(models):
    return idcirc.report(idcirc.load(models / "sick_sicker.id")).html


def test_it_opens_with_the_choice_its_lead_and_what_would_change_it(cli):
    html = cli("report", UMBRELLA, "--set", "fee=3", "-o", "-").stdout
    summary, page = first_screen(html), Page(html)
    assert "For Gather evidence, choose “buy”" in summary
    assert "4more expected utility than “skip”" in summary
    assert "fee, now 3: above 7, choose “skip”" in summary
    assert "left out" not in page.text and all(link.startswith("#") for link in page.links)
    for assumed in ("set for this report", "beta(3, 7)", "0.15, 0.25, 0.6", idcirc.__version__):
        assert assumed in page.text


def test_a_cost_effectiveness_study(sick_sicker):
    """The published figures are 0.772 and 2,820; 10,000 samples leave errors of 0.004 and 75."""
    summary = first_screen(sick_sicker)
    assert "choose “B”" in summary and "$72,988per QALY gained" in summary
    assert 76 <= int(re.search(r"(\d\d)%probability that “B” is best", summary)[1]) <= 79
    assert 2550 < int(re.search(r"\$([\d,]+)EVPI", summary)[1].replace(",", "")) < 3100
    assert "below 72,988, choose “usual”; above 125,764, choose “AB”" in summary
    assert headings(sick_sicker)[0] == "Costs and effects" and "Over time" in headings(sick_sicker)
    words = Page(sick_sicker.partition("<pre>")[0]).words
    assert [word for word in words if re.search(r"\de[-+]\d|(?<![\d.])\d{5}", word)] == []


def test_a_close_call_is_called_one():
    text = "param p = 0.52 ~ beta(5.2, 4.8)\ndecision D (a, b)\nutility U given D { a: p; b: 0.5 }"
    assert "It is a close call" in first_screen(idcirc.report(model(text)).html)


def test_a_choice_that_holds_only_at_the_stated_values_is_said_to():
    text = "param c = 1 ~ lognormal(0, 1)\ndecision D (a, b)\nutility U given D { a: -c; b: -1.2 }"
    assert "“b” does better on average" in first_screen(idcirc.report(model(text)).html)


def test_no_section_is_empty():
    html = idcirc.report(model("decision D (a, b)\nutility U given D { a: 1; b: 1 }")).html
    assert "“b” is just as good" in first_screen(html)
    assert not {"What is worth learning", "How sure this is", "Risk", "Remarks"} & {*headings(html)}


def test_text_stays_text():
    html = idcirc.report(model(HOSTILE), evidence={ODD: ["<i>", "\x1b[31m"]}).html
    page = Page(html)
    assert not {"script", "i"} & {*page.tags} and ODD in page.text and "\x1b" not in html
    assert "<b>" in page.text


def test_a_costly_section_is_left_out_with_the_reason(models):
    found = idcirc.report(idcirc.load(models / "pig.id"), budget=idcirc.Budget(max_work=2e5))
    assert "the sensitivity analysis is left out: it is too costly (this needs" in found.html
    assert any("left out" in problem.message for problem in found.warnings)


def test_a_variable_too_costly_to_value_is_not_called_worthless(models, monkeypatch):
    from idcirc.analysis.voi import values

    def only_the_weather(base, variables, *others, value=values._value):
        if variables != ("W",):
            raise idcirc.TooLargeError("too much")
        return value(base, variables, *others)

    text = (models / "umbrella.id").read_text(encoding="utf-8")
    for name in "XY":
        text += f"chance {name} (a, b) given W {{ dry: 0.9, 0.1; rain: 0.2, 0.8 }}\n"
    monkeypatch.setattr(values, "_value", only_the_weather)
    html = idcirc.report(idcirc.loads(text), params={"p_rain": 0.3}).html
    assert "the value of knowing X, Y is left out: it is too costly" in html
    assert "show no clear worth" not in html


def test_numbers_for_people():
    shown = [readable(x) for x in (1959346.2, 999.96, -0.25, -0.0, 0.000123456, 2.5e18)]
    assert shown == ["1,959,346", "1,000", "-0.25", "0", "0.0001235", "2.5 × 10¹⁸"]
    assert without_noise([1.8e-15, 40.0]) == [0, 40] and without_noise([1.8e-15]) == [1.8e-15]
    assert [with_unit(-1500, unit) for unit in ("£", "years")] == ["-£1,500", "-1,500 years"]
    assert [percent(x) for x in (0, 0.001, 0.999, 1)] == ["0%", "under 1%", "over 99%", "100%"]


FAULTS = """() => {
    const page = document.documentElement, faults = [];
    if (page.scrollWidth > page.clientWidth) faults.push("the page overflows");
    for (const box of document.querySelectorAll(".wide, figure, pre, .figures div"))
        if (box.scrollWidth > box.clientWidth + 1) faults.push("overflow: " + box.textContent);
    for (const figure of document.querySelectorAll("figure")) {
        const chart = figure.querySelector("svg"), frame = chart.getBoundingClientRect();
        // A chart's data are clipped to its axes, and a graph's are its nodes.
        if (frame.height < 40 || !chart.querySelector("[clip-path], .node"))
            faults.push("empty: " + figure.ariaLabel);
    }
    return faults;
}"""


def test_in_a_browser(sick_sicker, tmp_path):
    browsers = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    if not (browser := os.environ.get("IDCIRC_BROWSER") or next(browsers, None)):
        pytest.skip("there is no Chromium on the PATH, and IDCIRC_BROWSER names none")
    (file := tmp_path / "report.html").write_text(sick_sicker, "utf-8")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser).new_page()
        requests, errors = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: errors.append(message.text))  # such as a blocked load
        page.goto(file.as_uri())
        assert page.locator("figure").count() >= 7 and page.evaluate(FAULTS) == []
        assert page.locator("h2").first.bounding_box()["y"] < page.viewport_size["height"]
        page.emulate_media(media="print")
        page.set_viewport_size({"width": 673, "height": 1000})  # A4 within its margins
        assert page.evaluate(FAULTS) == []
        assert (requests, errors) == ([file.as_uri()], [])
