// Verifies a bcrb group's proofs and pages, with nothing but WebCrypto. It follows "Proofs for outsiders" in
// docs/formats.md, and is tested with the vectors in proof/testdata. Browsers offer WebCrypto only to pages from
// https or localhost.

const MAX_MEMBERS = 128;
const MAX_SIGNATURES = 100;
const MAX_NOTE_BYTES = 1 << 20;
const MAX_PAGE_MESSAGES = 1 << 17;
const MAX_PAGE_BYTES = 8 << 20;

// A ProofError is a refusal. Its code is malformed, forged, gap, rival, too-early or untrusted.
export class ProofError extends Error {
  constructor(code, message) {
    super(message);
    this.code = code;
  }
}

function check(holds, code, message) {
  if (!holds) throw new ProofError(code, message);
}

// Bytes

const encoder = new TextEncoder();
const utf8 = (text) => encoder.encode(text);
const toHex = (bytes) => Array.from(bytes, (b) => b.toString(16).padStart(2, "0")).join("");
const fromHex = (hex) => Uint8Array.from(hex.match(/../g) ?? [], (pair) => parseInt(pair, 16));
const bigEndian = (number, size) => fromHex(number.toString(16).padStart(2 * size, "0"));
const short = (bytes) => [bytes.length, ...bytes];

function varint(number) {
  const bytes = [];
  for (; number >= 128; number = Math.floor(number / 128)) bytes.push(128 + (number % 128)); // shifts have only 32 bits
  return [...bytes, number];
}

// fromBase64 returns undefined unless the text is the one standard encoding of its bytes.
function fromBase64(text) {
  try {
    const binary = atob(text);
    return btoa(binary) === text ? Uint8Array.from(binary, (c) => c.charCodeAt(0)) : undefined;
  } catch {
    return undefined;
  }
}

async function sha256(parts) {
  const whole = new Uint8Array(parts.reduce((size, part) => size + part.length, 0));
  let offset = 0;
  for (const part of parts) {
    whole.set(part, offset);
    offset += part.length;
  }
  return toHex(new Uint8Array(await crypto.subtle.digest("SHA-256", whole)));
}

// Values

const HASH = "[0-9a-f]{64}";
const NUMBER = "0|[1-9][0-9]{0,15}";
const PEER = "12D3KooW[1-9A-HJ-NP-Za-km-z]{44}";
const NAME = "[A-Za-z0-9][A-Za-z0-9._-]{0,63}";
const TOPIC = "[A-Za-z0-9._/-]{0,128}";

const matcher = (pattern) => {
  const whole = new RegExp(`^(?:${pattern})$`);
  return (value) => typeof value === "string" && whole.test(value);
};
const [isHash, isNumeral, isPeerText, isName, isTopic, isPattern] = [HASH, NUMBER, PEER, NAME, TOPIC, `${TOPIC}\\*?`].map(matcher);
const isNumber = (value) => Number.isSafeInteger(value) && value >= 0;
const isString = (value) => typeof value === "string";
const isObject = (value) => typeof value === "object" && value !== null && !Array.isArray(value);

const BASE58 = "123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz";

// peerBytes returns the 38 bytes of a member's peer ID, which end in its public key, or undefined for other text.
function peerBytes(text) {
  if (!isPeerText(text)) return undefined;
  const bytes = bigEndian([...text].reduce((sum, c) => sum * 58n + BigInt(BASE58.indexOf(c)), 0n), 38);
  return toHex(bytes.subarray(0, 6)) === "002408011220" ? bytes : undefined;
}

const selects = (patterns, topic) =>
  patterns.length === 0 || patterns.some((p) => (p.endsWith("*") ? topic.startsWith(p.slice(0, -1)) : topic === p));

// normalFilter returns the patterns as a statement has them: sorted, and without any that another covers.
function normalFilter(patterns) {
  const normal = [];
  for (const pattern of [...new Set(patterns)].sort()) {
    if (normal.length > 0 && `${normal.at(-1)}*` === pattern) normal.pop();
    if (normal.length === 0 || !selects(normal.slice(-1), pattern)) normal.push(pattern);
  }
  return normal.includes("*") ? [] : normal;
}

const seqOf = (seqs, sender) => seqs.get(sender) ?? 0;

// fingerprint returns the form of an epoch ID that people compare.
export const fingerprint = (id) => id.slice(0, 32).match(/..../g).join("-");

// Epochs and messages, from JSON

// parseStrictly is JSON.parse, but refuses what parsers of JSON read differently, such as a field that is given twice.
function parseStrictly(text) {
  let json;
  try {
    json = JSON.parse(text);
  } catch {
    check(false, "malformed", "the text is not JSON");
  }
  // With the escapes masked, a string needs no pattern that could run out of stack.
  const tokens = text.replace(/\\./g, "__").matchAll(/("[^"]*")(\s*:)?|[{}]|[-\w.+]+/g);
  const open = []; // the keys of each object that the token is in
  for (const { 0: token, 1: string, 2: colon, index } of tokens) {
    if (token === "{") open.push(new Set());
    else if (token === "}") open.pop();
    else if (!string) check(isNumeral(token), "malformed", "a value is no plain number");
    else if (colon) {
      const key = JSON.parse(text.slice(index, index + string.length));
      check(!open.at(-1).has(key), "malformed", "a field is given twice");
      open.at(-1).add(key);
    }
  }
  return json;
}

function onlyFields(json, fields) {
  const known = fields.split(" ");
  check(isObject(json) && Object.keys(json).every((key) => known.includes(key)), "malformed", "an object is missing, or has an unknown field");
}

async function parseEpoch(json) {
  onlyFields(json, "version name salt epoch first follows members succession");
  const { version, name, salt, epoch: number = 0, first = "", follows = "", members, succession = "" } = json;
  const descends = number > 0;
  check(
    isNumber(version) && version > 0 && version < 2 ** 32 && isNumber(number) && isHash(salt) && isString(succession) &&
      isString(name) && name !== "" && utf8(name).length <= 255 && !/\p{Cc}/u.test(name) &&
      (descends ? isHash(first) && isHash(follows) : first === "" && follows === "") &&
      Array.isArray(members) && members.length > 0 && members.length <= MAX_MEMBERS &&
      // Peer IDs have one length, so they sort as text just as they do as bytes.
      members.every((m, i) => isName(m?.name) && peerBytes(m.id) && (i === 0 || members[i - 1].id < m.id)) &&
      new Set(members.map((m) => m.name.toLowerCase())).size === members.length,
    "malformed", "an epoch is not well formed");
  for (const member of members) onlyFields(member, "name id");
  const id = await sha256([
    short(utf8("bcrb/1 group id")), bigEndian(version, 4), short(utf8(name)), fromHex(salt), bigEndian(number, 8), [members.length],
    ...members.flatMap((m) => [short(utf8(m.name)), short(peerBytes(m.id))]),
    fromHex(follows), fromHex(first),
  ]);
  return {
    id, number, name, first: descends ? first : id, follows, succession,
    members: members.map((m) => ({ name: m.name, id: m.id })),
    faults: Math.floor((members.length - 1) / 3),
  };
}

function parseChain(json = []) {
  check(Array.isArray(json), "malformed", "the chain is not a list");
  return Promise.all(json.map(parseEpoch));
}

// parseTime returns the microseconds since 1970, or NaN.
function parseTime(text) {
  const [, milliseconds, rest] = /^(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3})(\d{3})Z$/.exec(text) ?? [];
  const date = new Date(`${milliseconds}Z`);
  const micros = date.getTime() * 1000 + Number(rest);
  return micros > 0 && date.toISOString() === `${milliseconds}Z` ? micros : NaN;
}

// parseMessage returns what is hashed, and in "shown" the fields for the caller.
function parseMessage(json) {
  onlyFields(json, "index sender name seq text bytes topic time group_index");
  const { index = 0, sender, name = "", seq = 0, text, bytes, topic = "", time = "", group_index = 0 } = json;
  check([name, topic, time, text ?? bytes].every(isString) && (text === undefined || bytes === undefined),
    "malformed", "a message needs either text or bytes, and its other fields must have their types");
  const data = text === undefined ? fromBase64(bytes) : utf8(text);
  const micros = time === "" ? 0 : parseTime(time);
  check(data && peerBytes(sender) && [index, seq, group_index, micros].every(isNumber), "malformed", "a message is not well formed");
  const shown = { sender, name, seq, topic, ...(text === undefined ? { bytes } : { text: text.toWellFormed() }) };
  Object.assign(shown, index && { index }, time && { time }, group_index && { group_index });
  return { sender, seq, topic, micros, index, group_index, data, shown };
}

function parseSeqs(json) {
  check(isObject(json) && Object.entries(json).every(([sender, seq]) => peerBytes(sender) && isNumber(seq)),
    "malformed", "a cursor must map peer IDs to seqs");
  return new Map(Object.entries(json));
}

// Statements

const wellFormed = (holds) => check(holds, "forged", "the statement is not well formed");

// Lines reads the statement of a note, line by line.
class Lines {
  constructor(note) {
    this.rest = textOf(note).split("\n").slice(0, -1).reverse();
  }

  // optional returns the groups of the pattern if the next line matches it, and then moves on.
  optional(pattern) {
    const match = new RegExp(`^${pattern}$`).exec(this.rest.at(-1) ?? "\n");
    if (match) this.rest.pop();
    return match?.slice(1);
  }

  required(pattern) {
    const groups = this.optional(pattern);
    wellFormed(groups);
    return groups;
  }

  // bySender reads the lines that have the prefix, a peer ID and the pattern. Their peer IDs must rise.
  bySender(prefix, pattern) {
    const rows = [];
    for (let row; (row = this.optional(`${prefix}(${PEER}) ${pattern}`)); rows.push(row)) {
      wellFormed(peerBytes(row[0]) && (rows.length === 0 || rows.at(-1)[0] < row[0]));
    }
    return rows;
  }

  seqs(prefix) {
    return new Map(this.bySender(prefix, "([1-9][0-9]*)").map(([sender, seq]) => [sender, toNumber(seq)]));
  }

  end() {
    wellFormed(this.rest.length === 0);
  }
}

function toNumber(text) {
  wellFormed(isNumber(Number(text)));
  return Number(text);
}

function textOf(note) {
  wellFormed(note.includes("\n\n") && utf8(note).length <= MAX_NOTE_BYTES);
  return note.slice(0, note.indexOf("\n\n") + 1);
}

function parseSuccession(note) {
  const lines = new Lines(note);
  lines.required("bcrb/1 succession");
  const [from] = lines.required(`from (${HASH})`);
  const [to] = lines.required(`to (${HASH})`);
  const last = lines.seqs("last ");
  lines.end();
  return { from, to, last };
}

function parseStatement(note) {
  const lines = new Lines(note);
  lines.required("bcrb/1 messages");
  const [first] = lines.required(`group (${HASH})`);
  const [signers, signersID] = lines.required(`signers (${NUMBER}) (${HASH})`);
  const topics = lines.optional('topics "(.*)"')?.[0].split('" "') ?? [];
  wellFormed(topics.every(isPattern) && sameList(topics, normalFilter(topics)));
  const s = { first, signers: toNumber(signers), signersID, topics };
  const epoch = lines.optional(`epoch (${NUMBER})`);
  if (epoch) {
    const [afterIndex, lastIndex] = lines.optional(`indexes (${NUMBER}) ([1-9][0-9]*)`)?.map(toNumber) ?? [0, 0];
    s.page = { epoch: toNumber(epoch[0]), afterIndex, lastIndex, ordered: lastIndex > 0, floor: lines.seqs("floor ") };
  }
  s.lines = lines.bySender("", `(${NAME}) (${NUMBER}) (${NUMBER}) (${HASH})`)
    .map(([sender, name, after, last, hash]) => ({ sender, name, after: toNumber(after), last: toNumber(last), hash }));
  lines.end();
  wellFormed(s.lines.length <= MAX_MEMBERS && s.lines.every((l) => l.after < l.last));
  if (s.page) {
    const { floor, ordered, afterIndex, lastIndex } = s.page;
    wellFormed(s.page.epoch <= s.signers);
    wellFormed(s.lines.every((l) => (ordered ? l.after === seqOf(floor, l.sender) : l.after >= seqOf(floor, l.sender))));
    wellFormed(!ordered || (s.lines.length > 0 && s.lines.reduce((index, l) => index + (l.last - l.after), afterIndex) === lastIndex));
  }
  return s;
}

const sameList = (a, b) => a.length === b.length && a.every((item, i) => item === b[i]);

// Signatures

// The y coordinates of the points of small order. The last is also the largest canonical coordinate.
const SMALL_ORDER = [
  0n, 1n,
  0x05fc536d880238b13933c6d305acdfd5f098eff289f4c345b027b2c28f95e826n,
  0x7a03ac9277fdc74ec6cc392cfa53202a0f67100d760b3cba4fd84d3d706a17c7n,
  2n ** 255n - 20n,
];

// Browsers disagree on points that are not canonical or have small order, so those are refused here.
function isWeakPoint(bytes) {
  const y = BigInt(`0x${toHex(bytes.slice().reverse())}`) % 2n ** 255n;
  return SMALL_ORDER.includes(y) || y > SMALL_ORDER.at(-1);
}

async function isSignedBy(key, signature, text) {
  if (isWeakPoint(key) || isWeakPoint(signature.subarray(0, 32))) return false;
  try {
    return await crypto.subtle.verify("Ed25519", await crypto.subtle.importKey("raw", key, "Ed25519", false, ["verify"]), signature, text);
  } catch (error) {
    if (error.name === "DataError") return false; // the key is no point of the curve
    throw error; // this browser has no Ed25519, which is not the source's fault
  }
}

// signersOf returns the members of the epoch who have signed the note, if they are enough.
async function signersOf(note, epoch) {
  const text = textOf(note);
  const lines = note.slice(text.length + 1).split("\n");
  check(lines.pop() === "" && lines.length <= MAX_SIGNATURES, "forged", "the signatures are not well formed");
  const signers = [];
  let previous = -1;
  for (const line of lines) {
    const [, name, encoded] = /^\u2014 (\S+) (\S+)$/.exec(line) ?? [];
    const number = epoch.members.findIndex((m) => m.name === name);
    check(number > previous, "forged", "a signature is repeated, out of order, or not a member's");
    const key = peerBytes(epoch.members[number].id).subarray(6);
    const bytes = fromBase64(encoded);
    const keyHash = await sha256([utf8(`${name}\n\x01`), key]);
    check(bytes?.length === 68 && keyHash.startsWith(toHex(bytes.subarray(0, 4))), "forged", `the signature of ${name} is malformed`);
    check(await isSignedBy(key, bytes.subarray(4), utf8(text)), "forged", `the signature of ${name} is not good`);
    signers.push(epoch.members[number]);
    previous = number;
  }
  check(signers.length > epoch.faults, "forged", `too few members of epoch ${epoch.number} have signed`);
  return signers;
}

// Trust

// Accepted holds the trusted epoch, and those that follow it.
class Accepted {
  chain = [];
  #prefix; // of the trusted epoch's ID
  #ends = []; // for each epoch but the latest: the last seqs in its succession
  #vouched = new Map(); // the highest seqs that the latest epoch has vouched for

  constructor(trust) {
    this.#prefix = trust.replace(/[\s-]/g, "").toLowerCase();
    check(/^([0-9a-f]{32}){1,2}$/.test(this.#prefix), "malformed", "a fingerprint has 32 hexadecimal digits, and an epoch ID has 64");
  }

  async extend(epochs) {
    for (const epoch of epochs) {
      if (this.chain.length === 0) {
        if (epoch.id.startsWith(this.#prefix)) this.chain.push(epoch);
      } else if (epoch.number > this.chain[0].number) {
        await this.#follow(epoch);
      }
    }
    check(this.chain.length > 0, "untrusted", "the chain does not have the trusted epoch: it is another group's, or starts too late or ends too early");
  }

  async #follow(epoch) {
    const i = epoch.number - this.chain[0].number;
    const known = this.chain[i];
    if (known?.id === epoch.id && epoch.succession.startsWith(`${textOf(known.succession)}\n`)) return; // it says nothing new
    const before = this.chain[Math.min(i, this.chain.length) - 1];
    check(epoch.follows === before.id && epoch.first === before.first && epoch.number === before.number + 1,
      "untrusted", `epoch ${epoch.number} does not follow the trusted epochs`);
    const { from, to, last } = parseSuccession(epoch.succession);
    await signersOf(epoch.succession, before);
    check(from === before.id, "forged", `the succession of epoch ${before.number} is that of another epoch`);
    check(!known || textOf(known.succession) === textOf(epoch.succession), "rival", `epoch ${before.number} has two different successions`);
    check(to === epoch.id, "forged", `epoch ${epoch.number} is not the one that its succession names`);
    check([...this.#vouched].every(([sender, seq]) => seq <= seqOf(last, sender)),
      "rival", `epoch ${before.number} vouched for a message that its succession denies`);
    this.chain.push(epoch);
    this.#ends.push(last);
    this.#vouched = new Map();
  }

  // open checks a statement of messages, but not the messages themselves.
  async open(note) {
    const s = parseStatement(note);
    const [trusted] = this.chain;
    const i = s.signers - trusted.number;
    check(s.first === trusted.first, "untrusted", "the statement is about another group");
    check(i >= 0, "too-early", `the signers are of epoch ${s.signers}, which is before the trusted epoch ${trusted.number}`);
    check(this.chain[i]?.id === s.signersID, "untrusted", "the signers' epoch is not in the chain");
    const members = await signersOf(note, this.chain[i]);
    check(!this.#ends[i] || s.lines.every((l) => l.last <= seqOf(this.#ends[i], l.sender)),
      "forged", `epoch ${s.signers} vouches for a message from after its end`);
    return { ...s, epoch: this.chain[i], members };
  }

  remember(s) {
    if (s.epoch !== this.chain.at(-1)) return;
    for (const l of s.lines) this.#vouched.set(l.sender, Math.max(l.last, seqOf(this.#vouched, l.sender)));
  }

  get warning() {
    const weak = this.chain.findLast((epoch) => epoch.faults === 0);
    return weak ? `epoch ${weak.number} has fewer than four members (f = 0), so any one of their keys is enough to forge a proof` : "";
  }
}

// checkMessages checks that the messages are exactly what the lines cover, and gives each its name.
async function checkMessages(lines, messages) {
  const senders = new Map(lines.map((l) => [l.sender, { ...l, parts: [] }]));
  for (const m of messages) {
    const s = senders.get(m.sender);
    check(s && s.after < m.seq && m.seq <= s.last, "forged", "a message is repeated, out of order, or outside the statement");
    check(m.shown.name === "" || m.shown.name === s.name, "forged", `a message of ${s.name} has another name`);
    check(isTopic(m.topic), "forged", "a message has a topic that no message can have");
    s.parts.push([...varint(m.seq), ...varint(m.micros), ...varint(m.group_index), ...short(utf8(m.topic)), ...varint(m.data.length)], m.data);
    s.after = m.seq;
    m.shown.name = s.name;
  }
  for (const s of senders.values()) {
    check((await sha256(s.parts)) === s.hash, "forged", `what is shown as sent by ${s.name} is not what the members signed`);
  }
}

// Proofs

// verifyProof checks the text of a proof file against a fingerprint or an epoch ID. It returns the message, the epoch
// that vouches, those of its members who signed, and a warning or "". Otherwise it throws a ProofError.
export async function verifyProof(trust, text) {
  const json = parseStrictly(text);
  onlyFields(json, "proof message statement chain");
  const { statement = "" } = json;
  check(json.proof === 1 && isString(statement), "malformed", "this is no proof, or one of a newer release");
  const [message, chain] = [parseMessage(json.message), await parseChain(json.chain)];
  const accepted = new Accepted(trust);
  await accepted.extend(chain);
  const s = await accepted.open(statement);
  check(!s.page && s.topics.length === 0 && s.lines.length === 1 && s.lines[0].last === s.lines[0].after + 1,
    "forged", "the statement is not that of one message");
  check(message.shown.name !== "" && !message.shown.index, "forged", "the message must have a name, and no index");
  await checkMessages(s.lines, [message]);
  return { message: message.shown, epoch: s.epoch, signers: s.members, warning: accepted.warning };
}

// Pages

// A Verifier checks a reader's pages, from any mix of sources, and keeps the reader's cursor.
export class Verifier {
  #accepted;
  #topics;
  #group;
  #cursor; // undefined until the start is known
  #trust;
  #signers = 0; // the number of the epoch in #trust, once a page has moved the cursor
  #stopped; // the error that showed rival statements
  #turn = Promise.resolve();

  // trust is a fingerprint or an epoch ID. after is the reader's cursor, as {PEER-ID: SEQ}, and group is its lasting ID.
  // Without a cursor, the verifier starts at the very beginning. With believeStart it starts where the first page says
  // instead. Nobody signs that start, so a source can use it to hide a sender's messages, even future ones.
  constructor(trust, { after, believeStart = false, group = "", topics = [] } = {}) {
    check(topics.every(isPattern), "malformed", "a topic is not valid");
    this.#accepted = new Accepted(trust);
    this.#topics = normalFilter(topics);
    this.#group = group;
    this.#cursor = after || !believeStart ? parseSeqs(after ?? {}) : undefined;
    this.#trust = trust;
  }

  // verify takes the JSON text of one page, and returns the messages to show. If it throws a ProofError, the cursor
  // has not moved, and another source may be tried, unless the code is "rival".
  verify(line) {
    // Pages take turns, or two could both show a message before either had moved the cursor.
    const result = this.#turn.then(() => this.#verify(line));
    this.#turn = result.catch((error) => {
      if (error.code === "rival") this.#stopped = error;
    });
    return result;
  }

  async #verify(line) {
    if (this.#stopped) throw this.#stopped;
    const page = parseStrictly(line);
    onlyFields(page, "chain start messages statement");
    const { statement = "", messages: list = [] } = page;
    check(isString(statement) && Array.isArray(list), "malformed", "a page is not well formed");
    const [messages, start] = [list.map(parseMessage), page.start === undefined ? undefined : parseSeqs(page.start)];
    await this.#accepted.extend(await parseChain(page.chain));
    check(this.#group === "" || this.#group === this.chain[0].first, "untrusted", "the cursor is of another group");
    if (statement === "" && messages.length === 0) {
      this.#cursor ??= start;
      return [];
    }
    const s = await this.#accepted.open(statement);
    const cursor = this.#cursor ?? start ?? new Map();
    await checkPage(s, messages);
    check(s.topics.length === 0 || sameList(s.topics, this.#topics), "gap", "the page covers other topics than the ones asked for");
    check(s.lines.every((l) => l.after <= seqOf(cursor, l.sender)), "gap", "the page skips messages");
    check([...s.page.floor].every(([sender, seq]) => seq <= seqOf(cursor, sender)), "gap", "the page skips earlier messages");

    const shown = messages.filter((m) => m.seq > seqOf(cursor, m.sender) && selects(this.#topics, m.topic));
    for (const l of s.lines.filter((l) => l.last > seqOf(cursor, l.sender))) {
      cursor.set(l.sender, l.last);
      if (s.signers >= this.#signers) [this.#trust, this.#signers] = [s.signersID, s.signers];
    }
    this.#cursor = cursor;
    this.#accepted.remember(s);
    return shown.map((m) => m.shown);
  }

  // cursor is {PEER-ID: SEQ}, or undefined while a verifier with believeStart has no start yet.
  get cursor() {
    return this.#cursor && Object.fromEntries(this.#cursor);
  }

  // trust is the latest epoch that has vouched for a page that moved the cursor. Save it beside the cursor.
  get trust() {
    return this.#trust;
  }

  // chain lists the accepted epochs, from the trusted one on. Each is {id, first, number, name, members, faults}.
  get chain() {
    return [...this.#accepted.chain];
  }

  // warning is a sentence if one key is enough to sign for an accepted epoch, and otherwise "".
  get warning() {
    return this.#accepted.warning;
  }
}

async function checkPage(s, messages) {
  check(s.page, "forged", "the statement is not that of a page");
  const { afterIndex, lastIndex, ordered } = s.page;
  check(messages.every((m, i) => m.group_index <= lastIndex && (!ordered || m.group_index > (messages[i - 1]?.group_index ?? afterIndex))),
    "forged", "an index is out of order, or outside the page's range");
  check(messages.every((m) => !m.group_index || !m.index || m.index === m.group_index), "forged", "a message is given another index than the group's");
  check(messages.length <= MAX_PAGE_MESSAGES && messages.reduce((size, m) => size + m.data.length, 0) <= MAX_PAGE_BYTES,
    "forged", "the page is too large");
  await checkMessages(s.lines, messages);
}
