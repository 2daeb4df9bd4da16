from cidflow.engine import retry_policy


def test_an_error_gets_three_attempts_and_progress_forgives_it():
    setbacks = retry_policy.RetryState()
    assert [setbacks.allows_retry_after_error() for _ in range(2)] == [True, True]
    setbacks.clear()
    assert [setbacks.allows_retry_after_error() for _ in range(3)] == [True, True, False]


def test_it_takes_eight_deaths_in_three_tasks_to_give_up():
    one_at_a_time, in_bulk = retry_policy.RetryState(), retry_policy.RetryState()
    assert [one_at_a_time.allows_retry_after_death(1) for _ in range(8)] == [True] * 7 + [False]
    assert [in_bulk.allows_retry_after_death(50) for _ in range(3)] == [True, True, False]
    assert in_bulk.suspect
    assert not retry_policy.RetryState().suspect


def test_slices_shrink_to_a_floor_and_grow_to_the_limit():
    seconds = 60
    for _ in range(9):
        seconds = retry_policy.slice_after_death(seconds)
    assert seconds == 0.05
    for _ in range(9):
        seconds = retry_policy.slice_after_success(seconds, 60)
    assert seconds == 60
