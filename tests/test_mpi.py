"""The tests marked `parallel`, again on two and on three ranks."""

import re
import sys

import pytest
from processes import ROOT, run

# Left to fewer ranks, to keep the suite short: they spend their time compiling or converging.
SLOW = {
    2: [
        "order_r_with_a_current",
        "order_r_without",
        "table_of_dealii",
        "order_in_time",
        "against_plain_ufl",
    ],
    3: [
        "order",
        "dealii",
        "against",
        "spectrum",
        "other_solvers",
        "spe10",
        "public",
        "jump",
        "thousand",
    ],
}
SLOW[3] += [
    "betti",
    "decomposition",
    "cavity",
    "si_units",
    "absorbing",
    "meshes_and_degrees",
    "iterative",
    "trim",
]


@pytest.mark.parametrize("ranks", [2, 3])
def test_on_several_ranks(ranks):
    selection = "not (" + " or ".join(SLOW[ranks]) + ")"
    arguments = ["-q", "-p", "no:cacheprovider", "-m", "parallel", "-k", selection]
    output = run(sys.executable, "-m", "pytest", *arguments, ranks=ranks, cwd=ROOT, timeout=900)
    counts = [int(count) for count in re.findall(r"(\d+) passed", output)]
    assert len(counts) == ranks and min(counts) > 100
