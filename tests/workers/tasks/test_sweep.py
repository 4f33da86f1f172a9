from workers.tasks.sweep import seconds_until_tidying


def test_retention_comes_back_soon_after_much_deleting_and_late_after_a_long_search():
    assert seconds_until_tidying(4, deletions=2000) == 5
    assert seconds_until_tidying(4, deletions=0) == 200
    assert seconds_until_tidying(4, deletions=10) == 195
    assert seconds_until_tidying(100, deletions=0) == 900
    assert seconds_until_tidying(4, deletions=0, is_reading_back=True) == 20
