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
from support import needs, random_matrix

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
    assert find(".saving").text == "20% fewer adders in the graph"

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
