"""Reads and publishes through nginx, and cuts streams in every way that a node can."""

import json
import socket
import subprocess
import unittest
from pathlib import Path

from nodes import EXAMPLES, PATIENCE, free_ports, make_certificate, start_group, wait_for

MIB = 1 << 20


class Proxied:
    """The tests that must pass however nginx is set up."""

    def site(self, port):
        """Returns what goes inside nginx's http block."""
        raise NotImplementedError

    def start(self, *flags):
        self.cert, self.key = make_certificate(self)
        [self.node] = start_group(self, 1, *flags)
        self.folder, port = Path(self.cert).parent, free_ports(1)
        temporary = "".join(f"{kind}_temp_path {self.folder}/{kind};" for kind in "client_body proxy fastcgi uwsgi scgi".split())
        config = self.folder / "nginx.conf"
        config.write_text(f"daemon off; master_process off; pid {self.folder}/pid; events {{}} http {{ access_log off; {temporary}\n{self.site(port)} }}")
        nginx = subprocess.Popen(["nginx", "-e", self.folder / "errors", "-c", config])
        self.addCleanup(nginx.wait)
        self.addCleanup(nginx.kill)
        self.url = f"https://127.0.0.1:{port}"

        def listens():
            with socket.socket() as probe:
                return nginx.poll() is not None or probe.connect_ex(("127.0.0.1", port)) == 0

        wait_for("nginx", listens)
        self.assertIsNone(nginx.poll())

    def curl(self, target, *flags):
        arguments = ["curl", "-fsN", "-m", str(PATIENCE), "--cacert", self.cert, "-H", f"Authorization: Bearer {self.node.token}"]
        curl = subprocess.Popen([*arguments, *flags, self.url + target], stdout=subprocess.PIPE)
        self.addCleanup(curl.__exit__, None, None, None)
        self.addCleanup(curl.kill)
        return curl

    def fill(self):
        """Publishes more than the buffers between the node and curl can hold."""
        for _ in range(12):
            self.node.publish(b"\0" * MIB)  # six times that in JSON

    def assert_cut(self, cut, *flags):
        self.start(*flags)
        self.fill()
        reader = self.curl("/v1/messages")
        reader.stdout.read(1)
        cut()
        self.assertLess(reader.stdout.read().count(b"\n"), 12)
        self.assertIn(reader.wait(), (18, 56, 92))  # a partial file, a reset, or a reset of the HTTP/2 stream

    def test_whole_history(self):
        self.start()
        self.fill()
        reader = self.curl("/v1/messages")
        self.assertEqual((reader.stdout.read().count(b"\n"), reader.wait()), (12, 0))

    def test_events_are_not_held_back(self):
        self.start()
        reader = self.curl("/v1/messages?format=sse&from=new&named_events=true")
        self.assertEqual(reader.stdout.readline(), b"event: checkpoint\n")
        self.node.publish("hello")
        self.assertTrue(any(b'"text":"hello"' in line for line in reader.stdout))

    def test_stopped(self):
        self.assert_cut(lambda: (self.node.process.terminate(), self.node.process.wait()))

    def test_killed(self):
        self.assert_cut(lambda: self.node.kill())

    def test_token_removed(self):
        self.assert_cut(lambda: self.node.command("token", "remove", "test"))

    def test_pruned(self):
        def prune():
            while json.loads(self.node.command("status", "--json"))["oldest"] <= 12:
                self.node.publish(b"x" * (4 * MIB))

        self.assert_cut(prune, "--retain", "16MiB")

    def test_damaged(self):
        def damage():
            for segment in Path(self.node.home, "data/batches").iterdir():
                with segment.open("r+b") as file:
                    file.write(bytes(segment.stat().st_size))

        self.assert_cut(damage)


class Defaults(Proxied, unittest.TestCase):
    """By default nginx speaks HTTP/1.0 to the node."""

    def site(self, port):
        tls = f"ssl_certificate {self.cert}; ssl_certificate_key {self.key};"
        return f"server {{ listen 127.0.0.1:{port} ssl; {tls} location / {{ proxy_pass {self.upstream()}; }} }}"

    def upstream(self):
        return self.node.url


class DefaultsOnTheSocket(Defaults):
    test_token_removed = None  # the socket has no tokens

    def upstream(self):
        return f"http://unix:{self.node.home}/node.sock:"


class DefaultsWithTLS(Defaults):
    test_killed = None  # nginx takes a reset beneath TLS for a proper end, and a killed node can send nothing else

    def start(self, *flags):
        cert, key = make_certificate(self)
        super().start("--api-cert", cert, "--api-key", key, *flags)

    def upstream(self):
        return self.node.url.replace("http:", "https:")


class Recipe(Proxied, unittest.TestCase):
    def site(self, port):
        text = (EXAMPLES.parent / "contrib/nginx.conf").read_text()
        for usual, ours in {
            "listen 8443": f"listen 127.0.0.1:{port}",
            "http://127.0.0.1:8470": self.node.url,
            "/etc/bcrb/fullchain.pem": self.cert,
            "/etc/bcrb/key.pem": self.key,
            "/var/log/nginx": str(self.folder),
        }.items():
            self.assertIn(usual, text)
            text = text.replace(usual, ours)
        return text

    def test_largest_batch(self):
        self.start()
        (self.folder / "batch").write_bytes((b"\0\0\0\x40" + b"x" * 64) * 65536)
        answer = self.curl("/v1/batches", "--data-binary", f"@{self.folder}/batch").stdout.read()
        self.assertEqual(json.loads(answer), {"seq": 1, "count": 65536})

    def test_longest_cursor(self):
        self.start()
        peers = ("bafzaajaiaejc" + "".join("abcdefghijklmnop"[int(digit, 16)] for digit in f"{i:050x}") + "aa" for i in range(128))
        cursor = ",".join(f"{peer}:1000000000" for peer in peers)
        self.assertEqual(self.curl(f"/v1/messages?format=sse&limit=0&after={cursor}", "-H", f"Last-Event-ID: {cursor}").wait(), 0)

    def test_no_token_is_logged(self):
        self.start()
        self.node.kill()
        self.assertEqual(self.curl(f"/v1/messages?access_token={self.node.token}").wait(), 22)
        wait_for("the log's line", lambda: "502" in (self.folder / "bcrb.log").read_text())
        for log in "bcrb.log", "bcrb-error.log", "errors":
            self.assertNotIn(self.node.token, (self.folder / log).read_text())
