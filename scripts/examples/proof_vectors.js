// Runs the vectors of proof/testdata/vectors.jsonl, in a browser or in Node.js.

// runVectors takes the module examples/web/proof.js, and returns {count, failures}.
export async function runVectors({ ProofError, Verifier, verifyProof }, text) {
  const vectors = text.trim().split("\n").map((line) => JSON.parse(line));
  const failures = [];
  const label = (m) => ((m.text ?? "").isWellFormed() ? `${m.name} ${m.seq}` : "a text that no bytes stand for");
  const seqs = (cursor) => Object.entries(cursor ?? {}).sort();
  const outcome = (promise) => promise.then((shown) => ["", shown], (error) => [error instanceof ProofError ? error.code : `${error}`, []]);

  for (const v of vectors) {
    const expect = (got, want) => {
      if (JSON.stringify(got) !== JSON.stringify(want)) failures.push(`${v.name}: got ${JSON.stringify(got)}, want ${JSON.stringify(want)}`);
    };
    if (v.proof !== undefined) {
      expect(await outcome(verifyProof(v.trust, v.proof).then((r) => [label(r.message)])), [v.error ?? "", v.shown ?? []]);
      continue;
    }
    // All pages are given at once, as several sources might.
    const verifier = new Verifier(v.trust, { ...v, believeStart: v.believe_start });
    const outcomes = await Promise.all(v.steps.map((step) => outcome(verifier.verify(step.page).then((shown) => shown.map(label)))));
    expect(outcomes, v.steps.map((step) => [step.error ?? "", step.shown ?? []]));
    expect(seqs(verifier.cursor), seqs(v.cursor));
    if (v.saved) expect(verifier.trust, v.saved);
  }
  // The largest message, if it is all escapes, is too large for a file of vectors. It must get as far as the next check.
  const [code] = await outcome(verifyProof(vectors[0].trust, vectors[0].proof.replace("hello", "\\u0000".repeat(4 << 20))));
  if (code !== "forged") failures.push(`a message of escapes: got ${code}`);
  return { count: vectors.length, failures };
}
