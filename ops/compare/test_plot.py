import unittest
from dataclasses import replace

from cases import Row, Side
from plot import draw
from report import Line, Samples


class Plot(unittest.TestCase):
    def test_a_target_changes_nothing_in_the_picture(self):
        line = Line(Row("Puts", "put"), [300], Samples(Side.ETCD, "etcd"), [100])
        picture = draw([line])
        self.assertIn(">Times better than etcd</text>", picture)
        self.assertIn(">3.0×</text>", picture)
        self.assertEqual(draw([replace(line, row=replace(line.row, target=100))]), picture)
