// A chat over a bcrb node's network API. Members' text reaches the page only through textContent,
// so it can never become markup. Given the group's fingerprint, the page believes
// no node, and shows only the messages that the members have signed for.

import { fingerprint, ProofError, Verifier } from "./proof.js";

const HISTORY = 100; // messages to start with
const KEPT = 1000; // messages on the page
const LONGEST = 2000; // characters shown of one message
const MOST_LINES = 20;
const LONGEST_PAGE = 128 << 20; // characters of JSON
const LONGEST_SILENCE = 45_000; // a node sends something every 15 s

const $ = (id) => document.getElementById(id);
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

let member; // {url, token, trust, topics}
let ownID;
let ownSeq = 0; // of this member's last message on the page

// The API

// A Refusal is an answer that asking again would not change. Its cause is the error's code.
class Refusal extends Error {}

async function call(path, query = {}, options = {}) {
  const response = await fetch(`${member.url}${path}?${new URLSearchParams(query)}`, {
    signal: AbortSignal.timeout(10_000),
    ...options,
    headers: { Authorization: `Bearer ${member.token}`, ...options.headers },
  });
  if (response.ok) return response;
  const { error = `HTTP status ${response.status}`, code } = await response.json().catch(() => ({}));
  throw response.status < 500 && response.status !== 408 ? new Refusal(error, { cause: code }) : new Error(error);
}

// onTopics adds the user's topics to a query. They never come from the node, which could use them to hide messages.
const onTopics = (query) => [...Object.entries(query), ...member.topics.map((topic) => ["topic", topic])];

// persist repeats an attempt until it succeeds or is refused.
async function persist(attempt, onFailure = () => {}) {
  for (;;) {
    try {
      return await attempt();
    } catch (error) {
      if (error instanceof Refusal || error instanceof ProofError) throw error;
      onFailure(error);
      await sleep(1000);
    }
  }
}

// cursorAt asks the node for the cursor at which a stream would start. Unlike an EventSource, it can read the
// reason for a refusal. The cursor names its group, so a node of another group refuses it instead of skipping
// messages.
async function cursorAt(start) {
  const response = await call("/v1/messages", onTopics({ ...start, group_cursors: true, follow: true, limit: 1 }));
  await response.body.cancel();
  if (response.headers.has("Bcrb-Copying")) throw new Error("the node has yet to copy that history");
  if (response.headers.has("Bcrb-Pruned")) showProblem("Older messages are no longer kept at this member.");
  return response.headers.get("Bcrb-Cursor") ?? "";
}

// Reading

async function follow() {
  let cursor = await persist(() => cursorAt({ last: HISTORY }));
  for (;;) {
    const query = new URLSearchParams({ after: cursor, named_events: true, access_token: member.token });
    for (const topic of member.topics) query.append("topic", topic);
    const source = new EventSource(`${member.url}/v1/messages?${query}`);
    source.addEventListener("checkpoint", (event) => (cursor = event.lastEventId));
    source.onopen = () => setState({ streaming: true });
    source.onmessage = (event) => {
      cursor = event.lastEventId;
      showMessage(JSON.parse(event.data));
    };
    // The browser resumes a broken stream by itself, but gives up at any HTTP error,
    // such as the 503 of a node that is starting, or the 409 of a member that has left.
    await new Promise((resolve) => {
      source.onerror = () => {
        setState({ streaming: false });
        if (source.readyState === EventSource.CLOSED) resolve();
      };
    });
    await sleep(1000);
    await persist(() => cursorAt({ after: cursor }));
  }
}

// followProven is like follow, but checks each page of messages before it shows any of them.
async function followProven() {
  if (!crypto.subtle) throw new Refusal("a browser can verify only on a page from https or localhost");
  const start = await persist(() => cursorAt({ last: HISTORY }));
  const pairs = start.split("/").at(-1).split(",").filter(Boolean).map((entry) => entry.split(":"));
  const after = Object.fromEntries(pairs.map(([sender, seq]) => [sender, Number(seq)]));
  const verifier = new Verifier(member.trust, { after, topics: member.topics });

  async function readPages() {
    const cursor = Object.entries(verifier.cursor).map((entry) => entry.join(":")).join(",");
    for await (const line of linesOf(onTopics({ pages: true, follow: true, after: cursor, trust: member.trust }))) {
      if (line.startsWith('{"error"')) {
        const { error, code } = JSON.parse(line);
        throw new (code === "left" ? Refusal : Error)(error, { cause: code });
      }
      (await verifier.verify(line)).forEach(showMessage);
      showProven(verifier, pairs.length > 0);
      setState({ streaming: true });
    }
    throw new Error("the stream ended");
  }

  await persist(readPages, (error) => {
    setState({ streaming: false });
    showProof("waiting", `Waiting for proofs: ${error.message}`);
  });
}

// linesOf yields the lines of a stream that are not empty. The node is not trusted to end a line, or to stay alive.
async function* linesOf(query) {
  const request = new AbortController();
  let watchdog;
  const expectMore = () => {
    clearTimeout(watchdog);
    watchdog = setTimeout(() => request.abort(), LONGEST_SILENCE);
  };
  try {
    expectMore();
    const response = await call("/v1/messages", query, { signal: request.signal });
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    for (let unfinished = "", chunk; !(chunk = await reader.read()).done; expectMore()) {
      const lines = chunk.value.split("\n");
      lines[0] = unfinished + lines[0];
      unfinished = lines.pop();
      if (unfinished.length > LONGEST_PAGE) throw new ProofError("forged", "the page is too large");
      yield* lines.filter(Boolean);
    }
  } finally {
    clearTimeout(watchdog);
    request.abort();
  }
}

// A silent stream may mean a quiet group, a lost quorum or a frozen node. Only the status tells which.
async function watchStatus() {
  while (!state.ended) {
    await sleep(2000);
    setState({ status: await fetchStatus().catch(() => null) });
  }
}

const fetchStatus = async () => (await call("/v1/status")).json();

// Publishing

let lastSend = Promise.resolve(); // each send waits for the one before, which keeps them in order

function send(topic, text) {
  const row = makeRow({ name: "you", topic, text });
  const note = (words) => (row.querySelector(".note").textContent = words);
  note("Sending…");
  $("outbox").append(row);
  $("scroller").scrollTop = 0;

  // Every try has the same idempotency key, so the message is sent once even if an answer is lost.
  const key = crypto.getRandomValues(new Uint32Array(4)).join("-");
  const request = { method: "POST", body: text, headers: { "Idempotency-Key": key } };
  const post = async () => (await call("/v1/messages", { topic }, request)).json();
  lastSend = lastSend
    .then(() => persist(post, () => note("Not confirmed yet. Trying again…")))
    .then(
      ({ seq }) => {
        row.dataset.seq = seq;
        note("Saved. Waiting for the group…");
        dropDelivered();
      },
      (refusal) => {
        row.classList.add("refused");
        note(`Failed: ${refusal.message}`);
      },
    );
}

// A message's delivery may come before or after the answer that gives its seq.
function dropDelivered() {
  for (const row of $("outbox").querySelectorAll("[data-seq]")) {
    if (Number(row.dataset.seq) <= ownSeq) row.remove();
  }
}

// Showing

// Control characters, and the characters that reorder text, are shown as escapes.
const UNSAFE = /[^\P{Cc}\n\t]|[\p{Bidi_Control}\p{Zl}\p{Zp}]/gu;
const visible = (text) => text.replace(UNSAFE, (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, "0")}`);

function makeRow({ name, topic, time, text, bytes }) {
  const row = $("message").content.firstElementChild.cloneNode(true);
  const fill = (selector, words) => (row.querySelector(selector).textContent = visible(words));
  fill(".name", name);
  fill(".topic", topic ?? "");
  if (time) {
    fill("time", describeTime(time));
    row.querySelector("time").title = `${time}, by the sender's clock`;
  }
  if (text === undefined) {
    fill(".note", describeBytes(atob(bytes)));
  } else if (text === "") {
    fill(".note", "Empty");
  } else {
    const shown = text.slice(0, LONGEST).split("\n", MOST_LINES).join("\n");
    fill(".body", shown);
    if (shown !== text) fill(".note", `… and ${(text.length - shown.length).toLocaleString("en")} more characters`);
  }
  return row;
}

// The time comes from the sender's clock and nobody checks it. So it may be anything, and never decides the order.
function describeTime(text) {
  const time = new Date(text);
  if (isNaN(time)) return "no valid time";
  const today = time.toDateString() === new Date().toDateString();
  return time.toLocaleString([], { dateStyle: today ? undefined : "medium", timeStyle: "short" });
}

function describeBytes(bytes) {
  const hex = [...bytes.slice(0, 8)].map((c) => c.charCodeAt(0).toString(16).padStart(2, "0"));
  return `Binary, ${bytes.length.toLocaleString("en")} B: ${hex.join(" ")}${bytes.length > hex.length ? " …" : ""}`;
}

function showMessage(message) {
  const row = makeRow(message);
  if (message.sender === ownID) {
    row.classList.add("own");
    ownSeq = message.seq;
    dropDelivered();
  }
  $("messages").append(row);
  if ($("messages").childElementCount > KEPT) $("messages").firstElementChild.remove();
}

const state = { streaming: false, status: null, ended: false, left: false };

function setState(change) {
  const { streaming, status, ended, left } = Object.assign(state, change);
  const members = status?.members ?? [];
  const online = `${members.filter((m) => m.online).length} of ${members.length} online`;
  let [mood, words] = ["good", online];
  if (left || status?.left) [mood, words] = ["bad", "No longer a member"];
  else if (ended) [mood, words] = ["bad", "Disconnected"];
  else if (!streaming || !status) [mood, words] = ["waiting", "Reconnecting…"];
  else if (status.replica) [mood, words] = status.ready ? ["good", "Replica"] : ["waiting", "Replica with no source"];
  else if (!status.ready) [mood, words] = ["waiting", `No quorum: ${online}`];
  $("state").className = mood;
  if ($("state").textContent !== words) $("state").textContent = words; // screen readers announce each write
}

function showProof(mood, words) {
  $("proof").className = mood;
  if ($("proof").textContent !== visible(words)) $("proof").textContent = visible(words);
}

function showProven(verifier, skipsHistory) {
  const [trusted] = verifier.chain;
  $("group").textContent = visible(trusted.name);
  $("messages").className = "proven";
  const remarks = [
    `Verified: the members of ${fingerprint(trusted.id)} or their successors have signed for every message.`,
    "This node could hold messages back. Unless the group has a total order, it also chooses the order between senders.",
    skipsHistory && "Where the chat starts is this node's word, and a false start could hide a sender for good.",
    verifier.warning && `Warning: ${verifier.warning}.`,
  ];
  showProof(verifier.warning || skipsHistory ? "waiting" : "good", remarks.filter(Boolean).join(" "));
}

function showProblem(words) {
  $("problem").textContent = visible(words);
  $("problem").hidden = !words;
}

// Connecting

async function connect(url, token, trust, topics) {
  member = { url: url.replace(/\/+$/, ""), token, trust, topics };
  showProblem("");
  $("connect").disabled = true;
  let status;
  try {
    status = await fetchStatus();
  } catch (error) {
    // A browser does not tell a page which of these causes made the request fail.
    const unreachable = `Cannot reach ${member.url}. Its node must be running with --api and --api-origin ${location.origin}, ` +
      "and must use HTTPS unless it is on this machine.";
    return showProblem(error instanceof Refusal ? `Cannot connect: ${error.message}` : unreachable);
  } finally {
    $("connect").disabled = false;
  }
  sessionStorage.member = JSON.stringify(member);
  ownID = status.id;
  $("group").textContent = visible(status.group);
  $("me").textContent = visible(`as ${status.name}${topics.length > 0 ? `, reading only ${topics.join(", ")}` : ""}`);
  $("login").hidden = true;
  $("chat").hidden = $("leave").hidden = false;
  $("text").focus();

  setState({ status });
  watchStatus();
  showProof("", trust ? "Verifying…" : "Not verified: without the group's fingerprint, this page believes its node.");
  (trust ? followProven() : follow()).catch((refusal) => {
    setState({ ended: true, left: refusal.cause === "left" });
    if (refusal instanceof ProofError) showProof("bad", "Stopped: this node sent something that is not proven, and it is not shown.");
    showProblem(`Cannot read: ${refusal.message}`);
  });
}

$("login").onsubmit = (event) => {
  event.preventDefault();
  connect($("url").value, $("token").value.trim(), $("trust").value.trim(), $("topics").value.match(/[^\s,]+/g) ?? []);
};

$("composer").onsubmit = (event) => {
  event.preventDefault();
  send($("topic").value, $("text").value);
  $("text").value = "";
};

$("leave").onclick = () => {
  sessionStorage.clear();
  location.reload();
};

window.onbeforeunload = (event) => {
  if ($("outbox").querySelector("li:not(.refused, [data-seq])")) event.preventDefault();
};

if (sessionStorage.member) {
  const { url, token, trust = "", topics = [] } = JSON.parse(sessionStorage.member);
  [$("url").value, $("token").value, $("trust").value, $("topics").value] = [url, token, trust, topics.join(" ")];
  connect(url, token, trust, topics);
}
