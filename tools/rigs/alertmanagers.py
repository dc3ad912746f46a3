"""A real Prometheus Alertmanager on loopback, which sends its alerts nowhere."""

import json
import shutil
import subprocess
import urllib.request

from rigs.brokers import free_port
from rigs.waiting import wait_until

CONFIGURATION = "route: {receiver: nobody}\nreceivers: [{name: nobody}]\n"


class Alertmanager:
    def __init__(self, folder):
        self.folder = folder
        self.log = folder / "alertmanager.log"
        self.process = None
        self.address = f"127.0.0.1:{free_port()}"
        self.url = f"http://{self.address}"

    def start(self):
        program = shutil.which("prometheus-alertmanager") or shutil.which("alertmanager")
        assert program, "these tests need Alertmanager, as in Debian's prometheus-alertmanager"
        (self.folder / "alertmanager.yml").write_text(CONFIGURATION)
        options = [
            f"--config.file={self.folder / 'alertmanager.yml'}",
            f"--storage.path={self.folder}",
            f"--web.listen-address={self.address}",
            "--cluster.listen-address=",  # by default it listens on every address
        ]
        with self.log.open("w") as log:
            self.process = subprocess.Popen([program, *options], stderr=log)
        wait_until(self._is_ready)

    def stop(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def alerts(self):
        """Give those that are firing."""
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"{self.url}/api/v2/alerts", timeout=10) as answer:
            return json.load(answer)

    def _is_ready(self):
        assert self.process.poll() is None, f"Alertmanager did not start:\n{self.log.read_text()}"
        try:
            self.alerts()
        except OSError:
            return False
        return True
