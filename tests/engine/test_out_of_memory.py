from cidflow.engine.out_of_memory import OutOfMemoryTracker


def test_only_work_that_never_gets_through_is_blamed_for_memory():
    tracker, stopped = OutOfMemoryTracker(), []
    for kill in range(2):
        tracker.record_success("modest", "simulate")
        for driver in "greedy", "modest":
            tracker.record_lost_task(f"{driver}{kill}", driver, "simulate")
        to_stop = tracker.record_kill("", {f"greedy{kill}", f"modest{kill}"})
        stopped.append([driver for driver, _ in to_stop])
    assert stopped == [[], ["greedy"]]
