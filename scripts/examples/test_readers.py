"""Stalls every follower that a node allows but one, on its socket and over TLS."""

import itertools
import json
import re
import socket
import ssl
import statistics
import sys
import time
import unittest
from pathlib import Path

from nodes import PATIENCE, make_certificate, start_group

LOCAL, REMOTE = 1024, 512  # the most readers
LARGEST, LIMIT_MIB = 4 << 20, 300
FORMATS = ["json", "sse", "binary", "binary2", "json&base64=true", "json&checkpoints=true"]


class Stalled(unittest.TestCase):
    def setUp(self):
        cert, key = make_certificate(self)
        self.node = start_group(self, 4, "--api-cert", cert, "--api-key", key)[0]
        self.tls = ssl.create_default_context(cafile=cert)

    def ask(self, query, remote=False):
        if remote:
            plain = socket.socket()
            plain.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            plain.connect(("127.0.0.1", int(self.node.url.rpartition(":")[2])))
            connection = self.tls.wrap_socket(plain, server_hostname="127.0.0.1")
        else:
            connection = socket.socket(socket.AF_UNIX)
            connection.connect(f"{self.node.home}/node.sock")
        self.addCleanup(connection.close)
        connection.settimeout(PATIENCE)
        request = f"GET /v1/messages?follow=true&{query} HTTP/1.0\r\nAuthorization: Bearer {self.node.token}\r\n\r\n"
        connection.sendall(request.encode())
        return connection

    def measure(self, starts):
        follower = self.ask("from=new").makefile("rb")
        self.addCleanup(follower.close)
        while follower.readline() != b"\r\n":
            pass

        def follow(count, size):
            """Returns the milliseconds from starting each publish to having read its message."""
            times = []
            for _ in range(count):
                began = time.monotonic()
                self.node.publish("y" * size)
                self.assertEqual(len(json.loads(follower.readline())["text"]), size)
                times.append(1000 * (time.monotonic() - began))
            return f"median {statistics.median(times):.0f} ms, worst {max(times):.0f} ms"

        alone = follow(3, LARGEST), follow(10, 100)
        places = [False] * (LOCAL - 1) + [True] * REMOTE
        stalled = [self.ask(f"{start}&format={form}", remote) for remote, start, form in zip(places, starts, itertools.cycle(FORMATS))]
        for connection in stalled:
            self.assertEqual(connection.recv(12), b"HTTP/1.0 200")
        self.assertEqual(self.ask("from=new").recv(12), b"HTTP/1.0 503")
        beside = follow(10, LARGEST), follow(10, 100)

        peak = int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{self.node.process.pid}/status").read_text())[1]) >> 10
        print(f"\n  peak {peak} MiB with {len(stalled)} stalled", file=sys.stderr)
        for size, before, after in zip(("4 MiB", "100 B"), alone, beside):
            print(f"  {size}: alone {before}; beside them {after}", file=sys.stderr)
        self.assertLess(peak, LIMIT_MIB)

    def test_at_one_new_message(self):
        self.measure(itertools.repeat("from=new"))

    def test_all_over_the_history(self):
        messages = 53  # many times what the node keeps for readers, and prime to the number of formats
        for payload in itertools.islice(itertools.cycle([b"y", b"\0", b"\xff", "\u00e9".encode()]), messages):
            self.node.publish(payload * (LARGEST // len(payload)))
        self.measure(f"from={1 + i % messages}" for i in itertools.count())
