import contextlib
import io
import json
import tempfile
import unittest
from pathlib import Path

from rig import Rig
from stores import Failure

REPORT = {"operations": 8, "failures": 2, "per_second": 4, "latency_ms": {"p50": 1, "p99": 2}, "prefix": "p"}


def bench(stdout, allows_failures):
    """Runs a stand-in for `matchpoint bench` that prints this and exits with 1."""
    with tempfile.TemporaryDirectory() as directory:
        program = Path(directory, "bench")
        program.write_text(f"#!/bin/sh\nprintf '{stdout}'; echo 'it went wrong' >&2; exit 1\n")
        program.chmod(0o700)
        return Rig(program, Path(directory), 1, 1, allows_failures).bench([], "put")


class FailedOperations(unittest.TestCase):
    def test_they_give_a_warning_where_they_are_allowed(self):
        with contextlib.redirect_stderr(io.StringIO()) as warnings:
            self.assertEqual(bench(json.dumps(REPORT), True).per_second, 4)
        self.assertIn("it went wrong", warnings.getvalue())

    def test_elsewhere_they_end_the_comparison_and_so_does_any_other_failure(self):
        cases = [(json.dumps(REPORT), False), ("", True), (json.dumps({**REPORT, "failures": 0}), True)]
        for stdout, allows_failures in cases:
            with self.assertRaisesRegex(Failure, "it went wrong"):
                bench(stdout, allows_failures)
