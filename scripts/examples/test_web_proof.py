"""Runs examples/web/proof.js on the vectors of package proof, in Chromium."""

import functools
import unittest

from browser import Browser
from nodes import EXAMPLES
from test_web import Files, serve

RUN = """return (async () => {
  const { runVectors } = await import("/scripts/examples/proof_vectors.js");
  const vectors = await fetch("/proof/testdata/vectors.jsonl");
  return runVectors(await import("/examples/web/proof.js"), await vectors.text());
})()"""


class Vectors(unittest.TestCase):
    def test_the_module_agrees_with_every_vector(self):
        checkout = EXAMPLES.parent
        browser = Browser(self.addCleanup)
        browser.open(serve(functools.partial(Files, directory=checkout), self.addCleanup) + "/proof/")
        count = len((checkout / "proof/testdata/vectors.jsonl").read_bytes().splitlines())
        self.assertEqual(browser.run(RUN), {"count": count, "failures": []})
