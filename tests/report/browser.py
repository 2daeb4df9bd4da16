"""Real Chromium, with no network."""

import contextlib
import os
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.common.actions.action_builder import ActionBuilder

from tests.helpers import wait_for

_QUIET = "gpu quic background-networking component-update sync dev-shm-usage"
_PLOT = """
const section = arguments[0];
const view = Bokeh.index.roots.find((one) => section.contains(one.el));
const shown = view.model.document.get_model_by_name("shown").data;
const box = view.canvas_view.el.getBoundingClientRect();
return {
  x: [...shown.x], y: [...shown.y], title: view.model.document.get_model_by_name("title").text,
  pixels: [...shown.x].map((x, i) => [
    box.left + view.frame.x_scale.compute(x), box.top + view.frame.y_scale.compute(shown.y[i]),
  ]),
};
"""


@contextlib.contextmanager
def chromium():
    browser, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (browser and driver):
        (pytest.fail if os.environ.get("REQUIRE_CHROMIUM") else pytest.skip)("there is no Chromium")
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    flags = ["headless", "no-first-run", *(f"disable-{name}" for name in _QUIET.split())]
    for flag in flags + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as session:
        session.set_network_conditions(offline=True, latency=0, throughput=0)
        yield session


def show(session, path, width=1280, height=900):
    """Returns the models' sections, once they are drawn."""
    screen = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    session.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    session.get(path.as_uri())
    wait_for(lambda: not session.find_elements("css selector", ".model:not([data-ready])"), 60)
    return session.find_elements("css selector", ".model")


def plotted(session, section):
    chart = section.find_element("css selector", ".chart")
    session.execute_async_script(
        "arguments[0].scrollIntoView(); setTimeout(arguments[1], 300)", chart
    )
    return session.execute_script(_PLOT, section)


def click(session, x, y):
    actions = ActionBuilder(session)
    actions.pointer_action.move_to_location(round(x), round(y)).click()
    actions.perform()


def errors(session):
    return [entry["message"] for entry in session.get_log("browser") if entry["level"] == "SEVERE"]
