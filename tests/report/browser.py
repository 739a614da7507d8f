"""Headless Chromium, driven by its DevTools protocol over a pair of pipes. It opens no port."""

import json
import os
import select
import subprocess

FLAGS = "headless disable-gpu disable-quic no-first-run disable-sync disable-background-networking"
FLAGS += " disable-component-update remote-debugging-pipe window-size=1200,3000"
PATIENCE = 120  # s


class Browser:
    def __init__(self, profile):
        command = ["chromium", *(f"--{flag}" for flag in FLAGS.split()), f"--user-data-dir={profile}"]
        if os.geteuid() == 0:
            command.append("--no-sandbox")
        # Chromium reads from descriptor 3 and writes to 4.
        shell = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh"]
        self._process = subprocess.Popen([*shell, *command], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
        self._unread = b""
        self._sent = 0
        self._session = {}
        self.events = []
        target = self.send("Target.createTarget", url="about:blank")
        self._session = self.send("Target.attachToTarget", flatten=True, **target)
        for domain in ("Page", "Runtime", "Network"):
            self.send(f"{domain}.enable")

    def close(self):
        self._session = {}
        try:
            self.send("Browser.close")
            self._process.wait(PATIENCE)
        finally:
            self._process.kill()
            self._process.wait()
            self._process.stdin.close()
            self._process.stdout.close()

    def send(self, method, **parameters):
        self._sent += 1
        message = {"id": self._sent, "method": method, "params": parameters} | self._session
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        while (reply := self._receive()).get("id") != self._sent:
            pass
        assert "error" not in reply, reply
        return reply["result"]

    def _receive(self):
        while b"\0" not in self._unread:
            assert select.select([self._process.stdout], [], [], PATIENCE)[0], "Chromium does not answer"
            more = self._process.stdout.read(2**20)
            assert more, "Chromium has stopped"
            self._unread += more
        text, self._unread = self._unread.split(b"\0", 1)
        self.events.append(json.loads(text))
        return self.events[-1]

    def open(self, path, scripts=True):
        self.send("Emulation.setScriptExecutionDisabled", value=not scripts)
        self.events.clear()
        self.send("Page.navigate", url=path.as_uri())
        while not self.heard("Page.loadEventFired"):
            self._receive()
        while scripts and self.value("document.getElementById('viewer').hidden"):
            assert not self.heard("Runtime.exceptionThrown") and len(self.events) < 2000
            self.value("new Promise((resolve) => setTimeout(resolve, 20))")

    def heard(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def value(self, expression):
        reply = self.send("Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True)
        assert "exceptionDetails" not in reply, reply
        return reply["result"].get("value")

    def each(self, selector, attribute="innerText"):
        return self.value(f"[...document.querySelectorAll({json.dumps(selector)})].map((x) => x.{attribute})")

    def point(self, selector, x=0.5, y=0.5, click=False):
        """At shares of the element's width and height, from its top left."""
        self.value(f"document.querySelector({json.dumps(selector)}).scrollIntoView({{block: 'nearest'}})")
        box = self.each(selector, "getBoundingClientRect().toJSON()")[0]
        place = {"x": box["left"] + x * box["width"], "y": box["top"] + y * box["height"]}
        self.send("Input.dispatchMouseEvent", type="mouseMoved", **place)
        if click:
            for kind in ("mousePressed", "mouseReleased"):
                self.send("Input.dispatchMouseEvent", type=kind, button="left", clickCount=1, **place)

    def press(self, selector, *keys):
        self.value(f"document.querySelector({json.dumps(selector)}).focus()")
        for key in keys:
            code = {"End": 35, "Home": 36, "ArrowRight": 39, "ArrowDown": 40}[key]
            for kind in ("rawKeyDown", "keyUp"):
                self.send("Input.dispatchKeyEvent", type=kind, key=key, windowsVirtualKeyCode=code)
