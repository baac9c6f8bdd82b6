"""Runs examples/python as a user would, while its nodes die."""

import itertools
import json
import signal
import subprocess
import sys
import threading
import unittest
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from nodes import EXAMPLES, PATIENCE, remove, start_group, wait_for


class Consumer(unittest.TestCase):
    def setUp(self):
        self.nodes = start_group(self, 4)
        self.folder = Path(self.nodes[0].home).parent
        self.out, self.cursor = self.folder / "out", self.folder / "cursor"

    def arguments(self, members):
        (self.folder / "members").write_text("# ours\n" + "".join(f"{url} {token}\r\n" for url, token in members), "utf-8-sig")
        # With -I and -S it can import nothing but the standard library.
        return [sys.executable, "-I", "-S", EXAMPLES / "python/consumer.py", self.folder / "members", "--cursor", self.cursor]

    def start(self, nodes, *flags):
        with self.out.open("ab") as out:
            process = subprocess.Popen(self.arguments((n.url, n.token) for n in nodes) + list(flags), stdout=out, stderr=subprocess.DEVNULL)
        self.addCleanup(process.wait)
        self.addCleanup(process.kill)
        return process

    def printed(self):
        return [json.loads(line) for line in self.out.read_bytes().split(b"\n")[:-1]]

    def await_progress(self):
        """Waits for a message that is published only now, and so cannot come from a node that is gone."""
        mark = f"mark {next(self.marks)}"
        self.nodes[3].publish(mark)
        wait_for(mark, lambda: [m["text"] for m in self.printed()], lambda texts: mark in texts)

    def test_outlives_killed_and_frozen_nodes(self):
        self.marks, done = itertools.count(), threading.Event()
        steady, mortal = self.nodes[3], self.nodes[:3]
        locks = {node: threading.Lock() for node in self.nodes}  # held while a node is out of use

        def load(node):
            while not done.wait(0.05):
                with locks[node]:
                    node.publish("load\n" * 20, "--lines")

        # The consumer does not know the steady node, so each round takes away the one that it reads.
        self.start(mortal, "--patience", "2")
        with ThreadPoolExecutor(4) as pool:
            loads = [pool.submit(load, node) for node in self.nodes]
            try:
                for node in mortal * 2:
                    self.await_progress()
                    with locks[node]:
                        node.kill()
                        self.await_progress()
                        node.start()
                        node.await_ready()
                for node in mortal:
                    with locks[node]:
                        node.process.send_signal(signal.SIGSTOP)
                        try:
                            self.await_progress()
                        finally:
                            node.process.send_signal(signal.SIGCONT)
            finally:
                done.set()
        for finished in loads:
            finished.result()
        self.await_progress()

        history = [json.loads(line) for line in steady.command("tail", "--json", "--no-follow").splitlines()]
        for node in self.nodes:
            name = Path(node.home).name
            self.assertEqual(*([(m["seq"], m["text"]) for m in messages if m["name"] == name] for messages in (self.printed(), history)))

    def test_resumes_from_its_file_at_another_member(self):
        first, second = self.nodes[:2]
        first.publish("one", "--topic", "orders/eu")
        first.publish("not wanted", "--topic", "logs")
        second.publish(b"\xff", "--topic", "orders/us")
        consumer = self.start([first], "--topic", "orders/*")
        sender = json.loads(second.command("status", "--json"))["id"]
        wait_for("the cursor", lambda: self.cursor.exists() and f"{sender}:1" in self.cursor.read_text())
        consumer.kill()
        consumer.wait()
        first.publish("two\n\ndata: \u2028", "--topic", "orders/eu")
        self.start([second], "--topic", "orders/*")
        printed = wait_for("three messages", self.printed, lambda messages: len(messages) >= 3)
        self.assertEqual([m.get("text") or m["bytes"] for m in printed], ["one", "/w==", "two\n\ndata: \u2028"])

    def test_moves_on_from_a_member_that_has_left(self):
        *stayers, leaver = self.nodes
        self.start([leaver, stayers[0]], "--patience", str(2 * PATIENCE))
        leaver.publish("before")
        wait_for("the first message", self.printed)
        remove(leaver, stayers)
        stayers[0].publish("after")
        wait_for("both messages", lambda: [m["text"] for m in self.printed()], lambda texts: texts == ["before", "after"])

    def test_its_cursor_is_refused_in_another_group(self):
        self.start(self.nodes[:1])
        wait_for("the cursor", self.cursor.exists)
        [other] = start_group(self, 1)
        done = subprocess.run(self.arguments([(other.url, other.token)]), capture_output=True, text=True, timeout=PATIENCE)
        self.assertEqual(done.returncode, 1)
        self.assertIn("another group", done.stderr)

    def test_says_why_every_member_refuses(self):
        members = [(node.url, "wrong") for node in self.nodes]
        done = subprocess.run(self.arguments(members), capture_output=True, text=True, timeout=PATIENCE)
        self.assertEqual((done.returncode, done.stdout), (1, ""))
        self.assertRegex(done.stderr, r"(?s)401.*token.*every member has refused\n$")
