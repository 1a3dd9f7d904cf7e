import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from rlrp_torch.comparison import Results
from rlrp_torch.comparison.cells import Cell

# By image and seed. The images differ far more than the methods do.
THEIRS = np.array([[10.0, 10.4], [30.1, 29.5], [21.0, 21.2], [15.0, 15.3]])
OURS = THEIRS + np.array([[0.5, 0.3], [0.2, 0.6], [0.7, 0.5], [-0.3, 0.1]])


def results_of(**scores):
    cells = [
        Cell(degradation="noise", image=str(image), seed=seed, method=method, snr=float(value))
        for method, values in scores.items()
        for (image, seed), value in np.ndenumerate(values)
    ]
    return Results(cells, dict.fromkeys(scores, ""), {}, "")


def test_a_lead_is_scipys_paired_interval_over_images():
    lead = results_of(ours=OURS, theirs=THEIRS).lead("ours", "theirs")
    interval = stats.ttest_rel(OURS.mean(1), THEIRS.mean(1)).confidence_interval(0.95)
    assert (lead.mean - lead.margin, lead.mean + lead.margin) == pytest.approx(tuple(interval))
    assert (lead.wins, lead.images) == (3, 4)


def test_the_table_gives_the_best_methods_lead_over_each_row():
    table = str(results_of(input=THEIRS - 2, theirs=THEIRS, ours=OURS)).split("noise: leads")[1]
    assert "SNR: lead of ours" in table
    assert "2.33 ± 0.48, ahead on 4 of 4" in table and "0.33 ± 0.48, ahead on 3 of 4" in table


def test_no_interval_is_made_up():
    single = results_of(ours=OURS[:1], theirs=THEIRS[:1])
    assert single.lead("ours", "theirs") == (pytest.approx(0.4), None, 1, 1)
    perfect = results_of(ours=OURS * math.inf, theirs=THEIRS)
    assert perfect.lead("ours", "theirs") is None
    assert "leads" not in str(single) + str(perfect)
    failed = results_of(ours=OURS, theirs=THEIRS)
    failed.cells[0] = replace(failed.cells[0], status="failed", snr=None)
    assert failed.lead("ours", "theirs") is None
    with pytest.raises(ValueError, match="no row 'mine'"):
        failed.lead("mine", "theirs")
