"""The tests marked `parallel`, again on two and on three ranks."""

import re
import sys

import pytest

from processes import ROOT, run

# Two ranks run all but the longest convergence studies. Three ranks share two cores on a small
# machine, so they run the tests in which a third rank matters: those of ownership and of errors.
SELECTIONS = {
    2: "not (order_r_with_a_current or order_r_without or dealii or order_in_time)"
    " and not (hard_hodge and (everywhere or 2-1 or scales)) and not (hard_darcy and 3-symmetric)",
    3: "agrees_with_the_saddle or ranks or its_inverse or each_node or mass_balance"
    " or closed_pieces or wells or rough_field or mixed_conditions or failed_call or read_mesh"
    " or write or options or without_mumps or across_seals or moved_mesh or every_problem"
    " or (variational and not upwinding) or (gradients and not hodge)",
}


@pytest.mark.parametrize("ranks", SELECTIONS)
def test_on_several_ranks(ranks):
    arguments = [
        "-q",
        "-p",
        "no:cacheprovider",
        "-m",
        "parallel and not slow",
        "-k",
        SELECTIONS[ranks],
    ]
    output = run(sys.executable, "-m", "pytest", *arguments, ranks=ranks, cwd=ROOT, timeout=900)
    assert len(re.findall(r"\d+ passed", output)) == ranks
