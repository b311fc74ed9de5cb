import unittest

from cases import Row, Side
from plot import draw
from report import Line, Samples


class Plot(unittest.TestCase):
    def test_the_picture_has_its_title_and_the_ratio(self):
        line = Line(Row("Puts", "put"), [300], Samples(Side.ETCD, "etcd"), [100])
        picture = draw([line])
        self.assertIn(">Times better than etcd</text>", picture)
        self.assertIn(">3.0×</text>", picture)
