"""The tests marked `parallel`, again on two and on three ranks."""

import re
import sys

import pytest

from processes import ROOT, run

# The tests in which the ranks matter most: those of ownership and of errors.
CORE = (
    "(agrees_with_the_saddle or ranks or its_inverse or each_node or mass_balance or closed_pieces"
    " or wells or rough_field or mixed_conditions or failed_call or read_mesh or write or options"
    " or without_mumps or across_seals or moved_mesh or every_problem"
    " or (open_space and (probe or once or flux or energy or faults or forgets))"
    " or (variational and not upwinding) or (gradients and not hodge))"
    " and not (test_steering or test_interrupts)"
)
# Those of them that compile few forms.
QUICK = (
    f"{CORE} and not (gradients or variational or agrees_with_the_saddle or every_problem)"
    " or (test_steering and darcy-2) or (test_interrupts and (darcy-2 or time_loop))"
)
# All the others, but for the longest studies.
REST = (
    f"not ({QUICK}) and not (order_r_with_a_current or order_r_without or order_r_towards)"
    " and not (dealii or order_in_time)"
    " and not (hard_hodge and (everywhere or 2-1 or scales)) and not (hard_darcy and 3-symmetric)"
)


@pytest.mark.parametrize(
    ("ranks", "selection"),
    [
        pytest.param(2, QUICK, id="2-quick"),
        pytest.param(2, REST, id="2-rest", marks=pytest.mark.slow),
        pytest.param(3, CORE, id="3-core", marks=pytest.mark.slow),
    ],
)
def test_on_several_ranks(ranks, selection):
    arguments = ["-q", "-p", "no:cacheprovider", "-m", "parallel and not slow", "-k", selection]
    output = run(sys.executable, "-m", "pytest", *arguments, ranks=ranks, cwd=ROOT, timeout=1500)
    assert len(re.findall(r"\d+ passed", output)) == ranks


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_some_studies_on_several_ranks(ranks):
    selection = "many_systems or (test_sealed and the_sweep and 2-1 and many) or agrees_with_lu"
    arguments = ["-q", "-p", "no:cacheprovider", "-m", "parallel and slow", "-k", selection]
    output = run(sys.executable, "-m", "pytest", *arguments, ranks=ranks, cwd=ROOT, timeout=1500)
    assert len(re.findall(r"8 passed", output)) == ranks
