"""Real nodes on loopback, each with its network API, for the tests of the examples."""

import os
import random
import socket
import subprocess
import tempfile
import time
from pathlib import Path

BINARY = os.environ["BCRB_NODE"]
EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
PATIENCE = 120  # seconds; a test that passes never uses them up


def wait_for(what, look, wanted=bool):
    """Returns what look() does, once that is wanted."""
    deadline = time.monotonic() + PATIENCE
    while not wanted(seen := look()):
        if time.monotonic() > deadline:
            raise AssertionError(f"gave up waiting for {what}; last saw {seen!r:.2000}")
        time.sleep(0.05)
    return seen


def free_ports(count):
    """Stays below the range that systems hand out, where a port could be taken while its node is down."""
    lowest, highest = map(int, os.environ.get("PORTS", "20000-30000").split("-"))
    while True:
        base = random.randrange(lowest, highest - count)
        try:
            for port in range(base, base + count):
                socket.create_server(("127.0.0.1", port)).close()
            return base
        except OSError:
            continue


def command(*args, stdin=b""):
    done = subprocess.run([BINARY, *map(str, args)], input=stdin, capture_output=True, timeout=PATIENCE)
    if done.returncode != 0:
        raise AssertionError(f"{args} gave status {done.returncode}: {done.stderr.decode()}")
    return done.stdout.decode().strip()


class Node:
    def __init__(self, home, port, flags):
        self.home, self.url = home, f"http://127.0.0.1:{port}"
        self.flags = ["--api", f"127.0.0.1:{port}", *flags]
        self.process = None
        self.token = self.add_token("test", "read,publish")

    def command(self, *args, stdin=b""):
        return command(*args, "--home", self.home, stdin=stdin)

    def add_token(self, name, rights):
        return self.command("token", "add", name, "--allow", rights)

    def publish(self, message, *flags):
        self.command("publish", "--wait", *flags, stdin=message.encode() if isinstance(message, str) else message)

    def start(self):
        with open(f"{self.home}.log", "ab") as log:
            self.process = subprocess.Popen([BINARY, "run", "--home", self.home, *self.flags], stdout=log, stderr=log)

    def await_ready(self):
        try:
            self.command("status", "--wait", f"{PATIENCE - 10}s")
        except AssertionError as error:
            raise AssertionError(Path(f"{self.home}.log").read_text()) from error

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()


def start_group(test, size, *flags):
    """Returns ready nodes, which last as long as the test."""
    folder = tempfile.TemporaryDirectory()
    test.addCleanup(folder.cleanup)
    base = free_ports(2 * size)
    homes = command("testnet", "--dir", f"{folder.name}/net", "--nodes", size, "--base-port", base).splitlines()
    nodes = [Node(home, base + size + i, flags) for i, home in enumerate(homes)]
    for node in nodes:
        test.addCleanup(node.kill)
        node.start()
    for node in nodes:
        node.await_ready()
    return nodes


def remove(leaver, stayers):
    proposal = stayers[0].command("change", "--remove", Path(leaver.home).name)
    for node in stayers[1:]:
        node.command("approve", proposal)
    leaver.command("approve", proposal, "--wait")


def make_certificate(test):
    """Returns the paths of a certificate for 127.0.0.1 and of its key, which last as long as the test."""
    folder = tempfile.TemporaryDirectory()
    test.addCleanup(folder.cleanup)
    cert, key = f"{folder.name}/cert.pem", f"{folder.name}/key.pem"
    options = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=node -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(["openssl", *options.split(), "-keyout", key, "-out", cert], check=True, capture_output=True)
    return cert, key
