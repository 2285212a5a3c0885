"""Headless Chromium, driven over a pipe by its DevTools protocol."""

import json
import os
import shutil
import subprocess
import threading
from contextlib import contextmanager

import pytest

_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --remote-debugging-pipe"
)
_DEADLINE = 120  # seconds, after which a stuck browser is killed and the test fails


class Browser:
    def __init__(self, process):
        self._process, self._calls, self._session = process, 0, {}
        self.events = []
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **target, flatten=True)
        for domain in ("Page", "Log", "Runtime", "Network"):
            self.call(f"{domain}.enable")

    def _receive(self):
        content = bytearray()
        while (byte := self._process.stdout.read(1)) != b"\0":
            assert byte, "Chromium has stopped"
            content += byte
        self.events.append(json.loads(content))
        return self.events[-1]

    def call(self, method, **parameters):
        self._calls += 1
        message = {"id": self._calls, "method": method, "params": parameters, **self._session}
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        self._process.stdin.flush()
        while (answer := self._receive()).get("id") != self._calls:
            pass
        return answer["result"]

    def seen(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def wait_until(self, condition):
        while not condition():
            self._receive()

    def evaluate(self, script):
        answer = self.call(
            "Runtime.evaluate",
            expression=script,
            returnByValue=True,
            awaitPromise=True,
            userGesture=True,
        )
        return answer["result"].get("value")

    def open(self, path):
        loads = len(self.seen("Page.loadEventFired"))
        self.call("Page.navigate", url=path.as_uri())
        self.wait_until(lambda: len(self.seen("Page.loadEventFired")) > loads)

    def download(self, selector, folder):
        """Click a link, and return the bytes of the file that it saves."""
        self.events.clear()
        self.call("Page.setDownloadBehavior", behavior="allow", downloadPath=str(folder))
        self.evaluate(f"document.querySelector({json.dumps(selector)}).click()")
        self.wait_until(
            lambda: any(one["state"] == "completed" for one in self.seen("Page.downloadProgress"))
        )
        return (folder / self.seen("Page.downloadWillBegin")[0]["suggestedFilename"]).read_bytes()


def _without_network():
    command = ["unshare", "-n"]
    works = shutil.which("unshare") and not subprocess.run([*command, "true"]).returncode
    return command if works else []


@contextmanager
def chromium(profile):
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program or os.name != "posix":
        pytest.skip("needs chromium on the PATH of a POSIX system")
    flags = [*_FLAGS.split(), f"--user-data-dir={profile}"] + ["--no-sandbox"] * (os.geteuid() == 0)
    # Chromium reads the protocol from descriptor 3 and writes it to 4.
    shell = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh"]
    command = [*_without_network(), *shell, program, *flags]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        watchdog = threading.Timer(_DEADLINE, process.kill)
        watchdog.start()
        try:
            yield Browser(process)
        finally:
            watchdog.cancel()
            process.terminate()
