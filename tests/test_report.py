"""The HTML report: its data, and the page in a real browser."""

import base64
import json
import os
import re
import shutil
import zlib
from pathlib import Path

import numpy as np
import pytest
from support import SAMPLES, needs, random_matrix

import cse_compiler as cc
from cse_compiler.report.compiled_matrix import describe

NAME = '<img src=x onerror="alert(1)"> &amp; <!--<script>.csv'
# Rows 0 and 1 share x0 + x1; row 2 stands apart.
MATRIX = np.array([[1, 1, 1, 0, 0], [1, 1, -3, 0, 0], [0, 0, 0, 1, 1]])


def unpack(text):
    return zlib.decompress(base64.b64decode(text))


def data_of(csec, *arguments):
    status, _, err = csec("show", *arguments, "-o", "report.html")
    assert status == 0, err
    return json.loads(re.search('id="data">(.*?)</script>', Path("report.html").read_text("utf-8"))[1])


@pytest.mark.parametrize("backend", ["auto", "table", "dense"])
def test_the_report_is_of_the_pipeline_that_runs(csec, backend):
    signs = np.random.default_rng(0).integers(-1, 2, (24, 20))
    matrix = signs * np.linspace(0.3, 2, 24)[:, None]
    np.save("m.npy", matrix)
    data, code = data_of(csec, "m.npy", "--backend", backend), cc.emit(matrix, backend=backend)
    assert (",".join(step["label"] for step in data["steps"][1:]) or "none") == code.passes
    assert unpack(data["steps"][-1]["text"]).decode() == code.graph.to_text()
    assert (data["backend"], data["executedAdders"]) == (code.backend, code.executed_adders)
    assert data["plainAdders"] == np.count_nonzero(signs) - 24
    assert np.array_equal(np.sign(np.frombuffer(unpack(data["picture"]["shades"]), np.int8)), signs.ravel())


@pytest.mark.parametrize("lines", ["%b = add x0, -x1\n%a = mul %b, 5\ny1 = -%b\ny0 = %a", "y0 = 0\ny1 = 0"])
def test_a_graph_file_keeps_the_names_of_its_text(csec, lines):
    Path("g.cseg").write_text(f"graph v1 2x2 int64\n{lines}\n")
    assert unpack(data_of(csec, "g.cseg")["steps"][0]["text"]).decode() == csec("show", "g.cseg")[1]
    assert "invalid" not in csec("show", "g.cseg", "--format", "html")[2]


def test_rows_keep_the_names_of_their_text(csec):
    np.save("m.npy", MATRIX)
    flags = "m.npy", "--rows", "1", "--passes", "fast"
    step = data_of(csec, *flags)["steps"][-1]
    assert "1 of its 3 rows" in step["note"]
    assert unpack(step["text"]).decode() == csec("show", *flags)[1]


@pytest.mark.parametrize(("room", "words"), [(9000, "of its 100 rows"), (0, "even for one row")])
def test_a_graph_that_does_not_fit_says_so(room, words):
    code = cc.emit(random_matrix(100, 100, 0.5), backend="csr")
    (step,) = describe("m", [("input", code.graph)], code, most_bytes=room)["steps"]
    assert "too big" in step["note"]
    assert words in step["note"]
    assert len(step["text"]) <= max(room, 12)


@pytest.fixture
def browser():
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = "headless disable-gpu disable-quic disable-background-networking disable-component-update"
    for flag in flags.split() + ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as browser:
        browser.set_window_size(1300, 900)
        browser.implicitly_wait(10)
        yield browser


@needs("chromium", "chromedriver")
def test_the_report_in_a_browser(csec, browser):
    from selenium.webdriver import ActionChains, Keys

    def find(selector):
        return browser.find_element("css selector", selector)

    def lit():
        """The entries that are painted at full strength. At this size a cell is 72 pixels."""
        script = """const pen = document.querySelector("canvas").getContext("2d");
            return [0, 1, 2].map((row) => [0, 1, 2, 3, 4].map((column) =>
                pen.getImageData(AXIS.left + 72 * column + 9, AXIS.top + 72 * row + 9, 1, 1).data[3]))"""
        return np.argwhere(np.array(browser.execute_script(script)) == 255).tolist()

    np.savetxt(NAME, MATRIX, "%d", ",")
    data_of(csec, NAME, "--passes", "fast", "--backend", "unrolled")
    shared = re.search(r"(%\d+) = add x0, x1\n", csec("show", NAME)[1])[1]
    browser.get(Path("report.html").resolve().as_uri())
    find("main[aria-busy=false]")
    assert find("h1").text == browser.title == NAME
    assert find(".saving").text == "The code executes 20% fewer additions"

    find(".bar:enabled").click()
    find(".members .name").click()
    assert find(".formula").text == f"{shared} = x0 + x1"
    assert find(".fed").text == "y0 y1"
    assert lit() == [[0, 0], [0, 1], [1, 0], [1, 1]]

    find("input").send_keys(Keys.ESCAPE, "y1", Keys.ENTER)
    assert find(".expansion").text == "x0 + x1 − 3·x2"
    assert "x0" not in find(".tree").text
    find(f".toggle[aria-label='Unfold {shared}']").click()
    assert "x0" in find(".tree").text

    find("canvas").send_keys(Keys.DOWN)
    assert lit() == [[2, 3], [2, 4]]
    size = find("canvas").size
    ActionChains(browser).move_to_element_with_offset(
        find("canvas"), 80 - size["width"] // 2, 50 - size["height"] // 2
    ).click().perform()
    assert (find(".readout").text, find(".carriers").text) == ("T[0, 0] = 1", shared)

    find(".step").click()
    find(".step:first-of-type[aria-pressed=true]")
    assert find(".carriers").text == "x0"
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []


@needs("chromium", "chromedriver")
def test_zoom_and_pan(csec, browser):
    from selenium.webdriver import ActionChains

    def cell_in_the_middle():
        ActionChains(browser).move_to_element(canvas).click().perform()
        cell = [int(one) for one in re.findall(r"\d+", browser.find_element("class name", "readout").text)]
        assert cell[2] == matrix[cell[0], cell[1]]
        return np.array(cell[:2])

    np.save("m.npy", matrix := np.random.default_rng(0).integers(0, 9, (60, 90)))
    data_of(csec, "m.npy", "--backend", "csr")
    browser.get(Path("report.html").resolve().as_uri())
    canvas = browser.find_element("css selector", "main[aria-busy=false] canvas")
    canvas.send_keys("+" * 8)
    before = cell_in_the_middle()
    ActionChains(browser).drag_and_drop_by_offset(canvas, -3 * 72, -72).perform()
    assert (cell_in_the_middle() - before).tolist() == [1, 3]


@needs("chromium", "chromedriver")
def test_the_headline_is_of_the_code_and_not_of_the_graph(csec, browser):
    np.save("m.npy", matrix := random_matrix(64, 64, 0.8))
    data = data_of(csec, "m.npy", "--backend", "table")
    plain, executed = np.count_nonzero(matrix) - 64, cc.emit(matrix, backend="table").executed_adders
    assert data["steps"][-1]["adders"] < executed < plain
    browser.get(Path("report.html").resolve().as_uri())
    lead = browser.find_element("css selector", ".lead b").text
    assert float(re.search(r"[\d.]+", lead)[0]) == round(100 - 100 * executed / plain, 1)


def test_the_report_keeps_to_a_budget(csec):
    np.save("m.npy", random_matrix(40, 100, 0.3))
    flags = "m.npy", "--dtype", "int8", "--target", "cortex-m0"
    backends = [data_of(csec, *flags, "--max-flash", size)["backend"] for size in ("1M", "2.2k")]
    assert backends[0] == "unrolled" != backends[1]
    assert "only the HTML report" in csec("show", "m.npy", "--max-ram", "1k")[2]


def residual_network():
    random = np.random.default_rng(0)
    trunk = cc.Model((8, 8, 2), name=NAME).conv(random.normal(size=(8, 3, 3, 2)), pads=1).relu()
    branch = trunk.depthwise(random.normal(size=(8, 3, 3)), pads=1).conv(
        random.normal(size=(8, 3, 3, 8)), pads=1
    )
    (trunk + branch).pool("max", 4).flatten().dense(random.normal(size=(3, 32))).save("m.csem")
    return "m.csem", "--target", "stm32f4", "--max-flash", "30k"


def test_a_networks_report_adds_up_and_foretells_quantize(csec):
    data = data_of(csec, *(flags := residual_network()))
    built = json.loads(csec("compile", *flags, "-o", "net.o", "--json")[1])
    assert data["flash"] == built["code_bytes"] + built["constant_bytes"]
    assert data["ram"] == built["scratch_bytes"] + built["stack_bytes"]
    for key, share in ("cycles", 0.001), ("flash", 0.05):  # the code that calls the steps is no step's
        assert sum(step.get(key, 0) for step in data["steps"]) == pytest.approx(data[key], rel=share)
    blocks = data["arena"]["blocks"]
    held = np.zeros((len(data["steps"]), data["arena"]["size"]), int)
    for block in blocks:
        held[block["first"] : block["last"] + 1, block["offset"] : block["offset"] + block["size"]] += 1
    assert held.max() == held[:, -1].max() == 1 and held.shape[1] <= built["scratch_bytes"]

    np.save("x.npy", np.random.default_rng(1).normal(size=(50, 8, 8, 2)).astype(np.float32))
    assert len(data["outlook"]["trials"]) == 2
    for _, further, cycles, flash in data["outlook"]["trials"]:
        asked = *flags, *further.split(), "--samples", "x.npy", "--effort", 0, "--json"
        real = json.loads(csec("quantize", *asked)[1])
        assert (cycles, flash) == pytest.approx((real["estimated_cycles"][1], real["flash"][1]), rel=0.1)


def test_a_network_that_quantize_refuses_has_a_report_that_says_so(csec):
    outlook = data_of(csec, SAMPLES / "model-v2.csem")["outlook"]
    assert not outlook["trials"] and "2 inputs" in outlook["obstacle"]


@needs("chromium", "chromedriver")
def test_a_network_in_a_browser(csec, browser):
    def places(selector):
        return [one.rect for one in browser.find_elements("css selector", selector)]

    data = data_of(csec, *residual_network())
    browser.get(Path("report.html").resolve().as_uri())
    nodes, names = places(".branches circle"), places("span.tensor")
    assert len(nodes) == len(data["steps"]) and len({node["x"] for node in nodes}) == 2  # one branch
    for node, name in zip(nodes, names, strict=True):
        assert node["y"] + node["height"] / 2 == pytest.approx(name["y"] + name["height"] / 2, abs=3)
    assert len(places(".edge")) == len(nodes) and len(places(".arena rect")) == len(data["arena"]["blocks"])
    assert browser.find_element("css selector", "span.tensor").text == NAME.partition(";")[0]
    assert "ternary" in browser.find_element("class name", "outlook").text

    layers = browser.find_elements("css selector", ".network button")
    assert [one.text for one in layers[:2]] == ["conv 3×3, 2→8 channels", "depthwise 3×3, 8 channels"]
    layers[-1].click()
    assert "3 × 32" in browser.find_element("css selector", ".layer .lead").text
    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []
