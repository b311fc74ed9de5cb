import unittest

from machine import Ticks


class Stolen(unittest.TestCase):
    def test_the_share_leaves_out_what_guests_used(self):
        start = Ticks.parse("cpu  10 0 10 10 0 0 0 70 5 0\ncpu0 1 1 1 1 1 1 1 1 1 1\n")
        end = Ticks.parse("cpu  50 0 30 20 5 0 0 95 45 0\ncpu0 2 2 2 2 2 2 2 2 2 2\n")
        self.assertEqual(end.share_stolen_since(start), 0.25)
        self.assertEqual(end.share_stolen_since(end), 0)
