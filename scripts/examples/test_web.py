"""Uses examples/web in Chromium."""

import functools
import http.server
import json
import signal
import threading
import unittest
import urllib.request

from browser import ENTER, Browser
from nodes import EXAMPLES, remove, start_group, wait_for

MARKUP = [
    "<script>window.hacked = true</script>",
    '<img src=x onerror="window.hacked = true">',
    "</p></li><li><b class=name>node2</b><style>body { display: none }</style>",
    '<a href="javascript:window.hacked = true">&lt;click&gt;</a>',
    "\n\nid: forged\nevent: error\ndata: {}\n\n.",
]


class Files(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


def serve(handler, add_cleanup):
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler)
    threading.Thread(target=server.serve_forever).start()
    add_cleanup(server.server_close)
    add_cleanup(server.shutdown)
    return f"http://127.0.0.1:{server.server_port}"


def fingerprint(node):
    return json.loads(node.command("status", "--json"))["fingerprint"]


class Page(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        cls.origin = serve(functools.partial(Files, directory=EXAMPLES / "web"), cls.addClassCleanup)
        cls.browser = Browser(cls.addClassCleanup)

    def setUp(self):
        self.browser.open(self.origin)

    def group(self, size):
        return start_group(self, size, "--api-origin", self.origin)

    def connect(self, url, token, trust="", topics=""):
        self.browser.fill("#url", url)
        self.browser.fill("#topics", topics)
        self.browser.fill("#trust", trust)
        self.browser.fill("#token", token + ENTER)

    def enter(self, node, token=None, trust="", topics=""):
        self.connect(node.url, token or node.token, trust, topics)
        self.expect("#state", "online")

    def say(self, text):
        self.browser.fill("#text", text + ENTER)

    def expect(self, selector, part):
        wait_for(f"{part!r} in {selector}", lambda: self.browser.text(selector), lambda text: part in text)

    def column(self, selector):
        return self.browser.run("return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)", f"#messages {selector}")

    def expect_messages(self, texts):
        wait_for(repr(texts[-1]), lambda: self.column(".body"), lambda bodies: texts[-1] in bodies)
        self.assertEqual(self.column(".body"), texts)

    def assert_unharmed(self):
        self.assertIsNone(self.browser.run("return window.hacked"))
        self.assertEqual(self.browser.errors(), [])
        shapes = self.browser.run("return [...document.querySelectorAll('#messages > *')].map(e => e.querySelectorAll('*').length)")
        self.assertEqual(set(shapes), {self.browser.run("return message.content.firstElementChild.querySelectorAll('*').length")})
        self.assertEqual(self.browser.run("return scroller.scrollWidth - scroller.clientWidth"), 0)
        self.assertLess(self.browser.run("return Math.max(...[...messages.children].map(e => e.offsetHeight))"), 600)

    def test_member_that_has_left(self):
        stayer, leaver = self.group(2)
        self.enter(leaver)
        stayer.publish("last")
        remove(leaver, [stayer])
        self.expect("#problem", "go on at another member")
        self.expect("#state", "No longer a member")
        self.expect_messages(["last"])

    def test_chats(self):
        nodes = self.group(4)
        nodes[1].publish("Shall we release today?", "--topic", "release")
        self.browser.screenshot("login")
        self.enter(nodes[0], trust=fingerprint(nodes[0]))
        self.browser.fill("#topic", "release")
        self.say("Yes, once the tests pass.")
        self.expect("#messages", "Yes")
        nodes[2].publish("All 412 tests passed on main.", "--topic", "ci/main")
        nodes[3].publish("They pass. Who writes the notes?", "--topic", "release")
        self.browser.fill("#topic", "")
        self.expect("#messages", "They pass")
        self.say("I will. Grüße!")
        texts = ["Shall we release today?", "Yes, once the tests pass.", "All 412 tests passed on main.", "They pass. Who writes the notes?", "I will. Grüße!"]
        self.expect_messages(texts)
        self.assertEqual(self.column(".name"), ["node2", "node1", "node3", "node4", "node1"])
        self.assertEqual(self.column(".topic"), ["release", "release", "ci/main", "release", ""])
        self.assertRegex(self.column("time")[0], r"\d:\d\d")
        self.assertEqual(nodes[3].command("tail", "--raw", "--count", "5").splitlines(), texts)
        self.expect("#state", "4 of 4 online")
        self.expect("#proof.good", f"Verified: the members of {fingerprint(nodes[0])}")
        self.browser.screenshot("chat")
        self.assert_unharmed()

        self.browser.call("/refresh", {})
        self.expect_messages(texts)
        self.expect("#proof.good", "Verified")
        nodes[2].kill()
        nodes[3].kill()
        self.expect("#state", "No quorum: 2 of 4 online")
        self.say("Anyone?")
        self.expect("#outbox", "Waiting for the group")
        nodes[2].start()
        self.expect_messages(texts + ["Anyone?"])
        self.assertEqual(self.browser.text("#outbox li"), "")
        self.browser.click("#leave")
        self.expect("#login", "Connect")

    def test_verifies_through_a_restart_and_a_change(self):
        stayer, leaver = self.group(2)
        stayer.publish("\n".join(f"old {i}" for i in range(150)), "--lines", "--topic", "chat")
        token = stayer.command("token", "add", "scoped", "--allow", "read", "--topic", "chat")
        self.connect(stayer.url, token, fingerprint(stayer))
        self.expect("#problem", "must ask for those topics")
        self.browser.open(self.origin)
        self.enter(stayer, token, fingerprint(stayer), "chat")
        texts = [f"old {i}" for i in range(50, 150)]
        self.expect_messages(texts)
        self.expect("#me", "reading only chat")
        for remark in ["the order between senders", "this node's word", "f = 0"]:
            self.expect("#proof", remark)
        stayer.kill()
        self.expect("#proof", "Waiting for proofs")
        stayer.start()
        stayer.await_ready()
        remove(leaver, [stayer])
        stayer.publish("not for this token")
        stayer.publish("new", "--topic", "chat")
        self.expect_messages(texts + ["new"])
        self.expect("#proof", "Verified")

    def test_shows_nothing_that_a_lying_source_makes_up(self):
        nodes = self.group(4)
        (stranger,) = start_group(self, 1)
        stranger.publish("pay Mallory")
        trust = fingerprint(nodes[0])

        def get(node, path):
            request = urllib.request.Request(node.url + path, headers={"Authorization": f"Bearer {node.token}"})
            with urllib.request.urlopen(request) as response:
                return response.read()

        def pages(node, query=""):
            return [json.loads(line) for line in get(node, f"/v1/messages?pages=true{query}").splitlines() if line]

        # The liar sends a true page with the first message, and then something else in place of the true second page.
        nodes[0].publish("true")
        first = pages(nodes[0])
        nodes[0].publish("pay Alice\npay Bob", "--lines")
        second = pages(nodes[0], "&from=2")[-1]
        alice, bob = second["messages"][-2:]
        before = second["messages"][:-2]
        nodes[0].publish("after a gap")
        lies = {
            "altered": [{**second, "messages": before + [{**alice, "text": "pay Mallory"}, bob]}],
            "renamed": [{**second, "messages": before + [{**alice, "name": "node2"}, bob]}],
            "dropped": [{**second, "messages": before + [bob]}],
            "reordered": [{**second, "messages": before + [bob, alice]}],
            "unsigned": [{**second, "statement": ""}],
            "one signature": [{**second, "statement": "".join(second["statement"].partition("\n\n")[:2]) + second["statement"].splitlines(True)[-1]}],
            "another group": pages(stranger),
            "gap": pages(nodes[0], "&from=4"),
            "topics of its own choice": pages(nodes[0], "&from=2&topic=other&filtered=true"),
        }
        status = json.dumps({**json.loads(get(nodes[0], "/v1/status")), "scope": {"topics": ["other"]}}).encode()
        sent, start = [], ""

        class Liar(Files):
            def do_GET(handler):
                handler.send_response(200)
                handler.send_header("Access-Control-Allow-Origin", self.origin)
                handler.send_header("Access-Control-Allow-Headers", "Authorization")
                handler.send_header("Access-Control-Expose-Headers", "Bcrb-Cursor")
                handler.send_header("Bcrb-Cursor", start)
                handler.end_headers()
                if handler.command == "GET":
                    handler.wfile.write("".join(json.dumps(page) + "\n" for page in sent).encode() if "pages=" in handler.path else status)

            do_OPTIONS = do_GET

        url = serve(Liar, self.addCleanup)
        sent[:] = first + [second]
        self.connect(url, "token", trust)
        self.expect_messages(["true", "pay Alice", "pay Bob"])
        for name, lie in lies.items():
            with self.subTest(name):
                self.browser.open(self.origin)
                sent[:] = first + lie
                self.connect(url, "token", trust)
                self.expect("#proof.bad", "not proven")
                self.expect("#state", "Disconnected")
                self.assertEqual(self.column(".body"), ["true"])
        self.browser.screenshot("lied-to")

        # Nothing can disprove a start, so the page must warn of it.
        sent[:], start = first + [second], f"{bob['sender']}:9000000000"
        self.browser.open(self.origin)
        self.browser.run("""const proof = document.getElementById("proof");
          new MutationObserver(() => (window.seen ??= []).push(`${proof.className}: ${proof.textContent}`)).observe(proof, { childList: true })""")
        self.connect(url, "token", trust)
        verdicts = lambda: [text for text in self.browser.run("return window.seen ?? []") if "Verified" in text]
        wait_for("a verdict", verdicts)
        self.assertRegex(verdicts()[0], "^waiting: .*could hide a sender")

    def test_resumes_across_restarts(self):
        nodes = self.group(4)
        self.enter(nodes[0])
        texts = []
        # The first outage comes before any event, and each outlasts the history that the page starts with.
        for outage, stop in enumerate([signal.SIGKILL, signal.SIGTERM]):
            nodes[0].process.send_signal(stop)
            nodes[0].process.wait()
            self.expect("#state", "Reconnecting")
            missed = [f"missed {outage}.{i}" for i in range(150)]
            nodes[1].publish("\n".join(missed), "--lines")
            typed = [f"typed {outage}.{i}" for i in range(2)]
            for text in typed:
                self.say(text)
            self.expect("#outbox", "Trying again")
            self.browser.screenshot("outage")
            nodes[0].start()
            texts += missed + typed
            self.expect_messages(texts)
            self.expect("#state", "online")
        nodes[1].publish("the end")
        self.expect_messages(texts + ["the end"])
        wait_for("an empty outbox", lambda: self.browser.text("#outbox li") == "")

    def test_resumes_after_an_http_error(self):
        (node,) = self.group(1)
        self.enter(node)
        self.expect("#proof", "Not verified")
        node.publish("before")
        self.expect_messages(["before"])
        node.kill()
        refused = threading.Event()

        class Unavailable(Files):
            def do_GET(handler):
                handler.send_response(503)
                handler.send_header("Access-Control-Allow-Origin", self.origin)
                handler.end_headers()
                if "access_token" in handler.path:
                    refused.set()

        with http.server.ThreadingHTTPServer(("127.0.0.1", int(node.url.rpartition(":")[2])), Unavailable) as stand_in:
            stand_in.timeout = 0.1
            wait_for("the stream to be refused", lambda: stand_in.handle_request() or refused.is_set())
        node.start()
        node.await_ready()
        node.publish("after")
        self.expect_messages(["before", "after"])

    def test_waits_for_a_node_that_is_copying(self):
        (node,) = self.group(1)
        self.browser.run("""
            const real = fetch;
            window.searches = 0;
            window.fetch = (url, options) => String(url).includes("last=") && ++searches === 1
                ? new Response("", { headers: { "Bcrb-Copying": "7" } })
                : real(url, options);""")
        self.enter(node)
        self.say("hello")
        self.expect_messages(["hello"])
        self.assertEqual(self.browser.run("return searches"), 2)

    def test_a_lost_answer_sends_nothing_twice(self):
        (node,) = self.group(1)
        self.enter(node)
        self.browser.run("""
            const real = fetch;
            window.posts = 0;
            window.fetch = async (url, options) => {
                const response = await real(url, options);
                if (options.method === "POST" && ++posts === 1) throw new TypeError("the answer was lost");
                return response;
            };""")
        for text in ["twice", "twice", "last"]:
            self.say(text)
        self.expect_messages(["twice", "twice", "last"])
        wait_for("four requests", lambda: self.browser.run("return posts") == 4)

    def test_hostile_messages_stay_text(self):
        (node,) = self.group(1)
        self.enter(node)
        cases = [(text, text) for text in MARKUP] + [
            ("pay \u202egpj.exe\u2066\u200f", r"pay \u202egpj.exe\u2066\u200f"),
            ("\x1b[2J\r\0\x85\u2028", r"\u001b[2J\u000d\u0000\u0085\u2028"),
            ("W" * (4 << 20), "W" * 2000),
            ("\n" * 100_000, "\n" * 19),
            ("Z" + "\u0301\u0316" * 500, "Z" + "\u0301\u0316" * 500),
            (b"\xff\x00<script>", ""),
            (b"\xff" * (4 << 20), ""),
            ("", ""),
            ("still here", "still here"),
        ]
        for payload, _ in cases:
            node.publish(payload)
        self.expect_messages([shown for _, shown in cases])
        self.expect("#messages .note", "4,192,304 more characters")
        self.expect("#messages .note", "Binary, 10 B: ff 00 3c 73 63 72 69 70 …")
        self.assert_unharmed()
        self.browser.resize(360, 2600)
        self.assertEqual(self.browser.run("return document.documentElement.scrollWidth"), 360)
        self.browser.screenshot("hostile")

    def test_hostile_times_and_names_stay_text(self):
        # A real node here has only this machine's clock, and checks names, so a stand-in sends these.
        times = {
            "1970-01-01T00:00:00.000001Z": "1970|1969",
            "9999-12-31T23:59:59.999999Z": "9999|10000",
            "294247-01-10T04:00:54.775807Z": "no valid time",
            MARKUP[1]: "no valid time",
            None: "^$",
        }
        hostile, done = MARKUP[1] + "\u202e", threading.Event()

        class Liar(Files):
            def do_GET(handler):
                stream = "access_token" in handler.path
                handler.send_response(200)
                handler.send_header("Access-Control-Allow-Origin", self.origin)
                handler.send_header("Access-Control-Allow-Headers", "Authorization")
                handler.send_header("Content-Type", "text/event-stream" if stream else "application/json")
                handler.end_headers()
                if not stream:
                    handler.wfile.write(json.dumps({"group": hostile, "name": hostile, "ready": True, "members": []}).encode())
                    return
                for time in times:
                    message = {"name": hostile, "topic": hostile, "time": time, "text": "hello"}
                    handler.wfile.write(f"data: {json.dumps(message)}\n\n".encode())
                done.wait()

            do_OPTIONS = do_GET

        url = serve(Liar, self.addCleanup)
        self.addCleanup(done.set)
        self.connect(url, "token")
        shown = wait_for("every message", lambda: self.column("time"), lambda column: len(column) == len(times))
        for text, pattern in zip(shown, times.values()):
            self.assertRegex(text, pattern)
        self.assertEqual({*self.column(".name"), *self.column(".topic"), self.browser.text("#group")}, {MARKUP[1] + r"\u202e"})
        self.assert_unharmed()

    def test_the_policy_forbids_markup_and_inline_code(self):
        with self.assertRaisesRegex(AssertionError, "TrustedHTML"):
            self.browser.run("document.body.innerHTML = '<b>markup</b>'")
        self.browser.run("""
            const script = document.createElement("script");
            script.append("window.hacked = true");
            document.body.append(script);""")
        self.assertIsNone(self.browser.run("return window.hacked"))

    def test_says_what_is_wrong(self):
        (node,) = self.group(1)
        (closed,) = start_group(self, 1)
        self.connect(closed.url, closed.token)
        self.expect("#problem", f"--api-origin {self.origin}")
        self.browser.screenshot("unreachable")
        self.connect(node.url, "wrong")
        self.expect("#problem", "Cannot connect")
        self.expect("#problem", "token")

        self.enter(node, node.add_token("reader", "read"))
        self.assertEqual(self.browser.text("#problem"), "")
        self.say("not allowed")
        self.expect("#outbox .refused", "publish")
        node.command("token", "remove", "reader")
        self.expect("#state", "Disconnected")
        self.expect("#problem", "token")
        self.browser.devtools("Emulation.setEmulatedMedia", features=[{"name": "prefers-color-scheme", "value": "dark"}])
        self.browser.screenshot("refused")
