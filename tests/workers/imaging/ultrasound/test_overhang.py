import numpy as np

from workers.imaging.ultrasound.tiers import TierMap, largest_change, overhang, softened


def test_only_background_in_a_marks_units_changes_and_by_no_more_than_the_limit():
    top, lettering = np.zeros((95, 127), bool), np.zeros((95, 127), np.uint8)
    top[40:50, 40:70], lettering[60, 90] = True, 200
    luma = np.random.default_rng(0).integers(16, 236, (96, 128), np.uint8)
    allowed = np.zeros(luma.shape, bool)
    allowed[32:64, 32:96] = True
    allowed[36:54, 36:74] = allowed[56:65, 86:95] = False
    change = softened(luma, overhang(TierMap.of(top, lettering=lettering), 32), 14).astype(int) - luma
    assert not change[~allowed].any()
    assert np.count_nonzero(change[allowed]) > 0.9 * allowed.sum()
    assert np.abs(change).max() == 14


def test_a_background_that_is_to_be_as_fine_as_the_mark_is_left_alone():
    assert (largest_change(22, 0), largest_change(22, 18)) == (0, 14)
