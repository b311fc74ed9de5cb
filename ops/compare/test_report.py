import unittest

from cases import Side, with_rivals
from report import Samples, compare, with_spread


class Report(unittest.TestCase):
    def test_each_row_has_the_better_etcd_by_its_median(self):
        ours = Samples(Side.OURS, "ours", {"put": [290, 300, 900], "put-p99": [12], "native-put": [990]})
        old = Samples(Side.ETCD, "old", {"put": [10, 100, 100], "put-p99": [40], "get": [5]})
        new = Samples(Side.ETCD, "new", {"put": [80, 90, 500], "put-p99": [20]})
        lines = [
            (line.row.figure, line.rival.name, line.ratio, line.verdict) for line in compare([old, ours, new])
        ]
        expected = [
            ("put", "old", 3, "3×, met"),
            ("put-p99", "new", 0.6, "0.5×, missed"),
            ("native-put", "old", 9.9, "10×, missed"),
        ]
        self.assertEqual(lines, expected)

    def test_a_case_that_etcd_cannot_run_brings_its_rival(self):
        self.assertEqual(with_rivals(["bank-adds", "hot-put", "large"]), ["hot-put", "bank", "bank-adds"])

    def test_the_spread_is_half_the_range(self):
        self.assertEqual(with_spread([900, 1000, 1300]), "1,000 ±20%")
        self.assertEqual(with_spread([0.5]), "0.500")
