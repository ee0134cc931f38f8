"""The one table of reasons."""

import inspect
import re

import pytest

import tucker_ris as tr
from tucker_ris._status import Wording

CALLERS = {
    Wording.CLOSED_LOOP: "estimate",
    Wording.ONE_WAY: "estimate_one_way",
    Wording.POWER: "estimate_from_power",
    Wording.BEAMS: "beamform",
    Wording.DECOMPOSITION: "constrained_tucker",
}
PUBLIC = vars(tr) | vars(tr.decomposition)


def advised(words):
    """Return the names in a reason that can only be code, but for calls with their arguments."""
    return set(re.findall(r"\w+_\w+|\w+(?==)", re.sub(r"\w+\(.*?\)", "", words)))


def test_advice_is_recognised():
    words = "use direct=True and n_iter_max, or design_protocol(patterns='anchored')"
    assert advised(words) == {"direct", "n_iter_max"}


@pytest.mark.parametrize("wording", Wording)
def test_a_reason_advises_only_what_its_caller_can_do(wording):
    function = PUBLIC.get(CALLERS[wording])
    arguments = inspect.signature(function).parameters if function else {}
    functions = {*PUBLIC, *CALLERS.values()}
    for status in tr.Status:
        assert advised(wording(status)) <= {*arguments, *functions}, status
        for name, argument in re.findall(r"(\w+)\((\w+)=", wording(status)):
            assert argument in inspect.signature(PUBLIC[name]).parameters


def test_every_status_has_words_of_its_own_that_advise_no_argument():
    assert len({status.reason for status in tr.Status}) == len(tr.Status)
    assert not any(advised(status.reason) for status in tr.Status)
