"""Just enough of the WebDriver protocol to use a page in headless Chromium."""

import base64
import json
import os
import shutil
import signal
import socket
import subprocess
import urllib.error
import urllib.request
from pathlib import Path

from nodes import PATIENCE, free_ports, wait_for

FLAGS = [
    "--headless", "--disable-gpu", "--disable-quic", "--disable-dev-shm-usage", "--no-first-run", "--lang=en-US",
    "--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
]
ENTER = "\ue007"


class Browser:
    def __init__(self, add_cleanup):
        port = free_ports(1)
        self.url = f"http://127.0.0.1:{port}/session"
        self.driver = subprocess.Popen(["chromedriver", f"--port={port}", "--silent"], start_new_session=True)
        add_cleanup(self.close)
        wait_for("chromedriver", lambda: listens(port))
        flags = FLAGS + ["--no-sandbox"] * (os.geteuid() == 0)  # Chromium has none for root
        options = {"goog:chromeOptions": {"binary": shutil.which("chromium"), "args": flags}, "goog:loggingPrefs": {"browser": "SEVERE"}}
        self.url += "/" + self.call("", {"capabilities": {"alwaysMatch": options}})["sessionId"]
        add_cleanup(self.call, "", None, "DELETE")

    def close(self):
        os.killpg(self.driver.pid, signal.SIGKILL)
        self.driver.wait()

    def call(self, path, body=None, method=None):
        request = urllib.request.Request(self.url + path, None if body is None else json.dumps(body).encode(), method=method)
        try:
            with urllib.request.urlopen(request, timeout=PATIENCE) as response:
                return json.load(response)["value"]
        except urllib.error.HTTPError as error:
            raise AssertionError(json.load(error)["value"]["message"]) from None

    def open(self, url):
        """Replaces the tab, so that no stream or storage is left from the last page."""
        tab = self.call("/window/new", {"type": "tab"})["handle"]
        self.call("/window", method="DELETE")
        self.call("/window", {"handle": tab})
        self.resize(760, 560)
        self.errors()
        self.call("/url", {"url": url})

    def resize(self, width, height):
        self.devtools("Emulation.setDeviceMetricsOverride", width=width, height=height, deviceScaleFactor=1, mobile=False)

    def devtools(self, command, **params):
        return self.call("/goog/cdp/execute", {"cmd": command, "params": params})

    def run(self, script, *args):
        return self.call("/execute/sync", {"script": script, "args": args})

    def element(self, selector):
        (reference,) = self.call("/element", {"using": "css selector", "value": selector}).values()
        return f"/element/{reference}"

    def fill(self, selector, text):
        self.call(self.element(selector) + "/clear", {})
        self.call(self.element(selector) + "/value", {"text": text})

    def click(self, selector):
        self.call(self.element(selector) + "/click", {})

    def text(self, selector):
        """Returns what can be seen in the elements that match."""
        return self.run("return [...document.querySelectorAll(arguments[0])].filter(e => e.checkVisibility()).map(e => e.innerText).join('|')", selector)

    def errors(self):
        """Returns the console's errors since the last call, other than failed requests."""
        return [entry["message"] for entry in self.call("/se/log", {"type": "browser"}) if entry["source"] != "network"]

    def screenshot(self, name):
        if folder := os.environ.get("SCREENSHOTS"):
            Path(folder).mkdir(parents=True, exist_ok=True)
            Path(folder, f"{name}.png").write_bytes(base64.b64decode(self.call("/screenshot")))


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
