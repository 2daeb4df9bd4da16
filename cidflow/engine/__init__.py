"""One plan to its end: the tasks, their schedule, the dispatcher and the driver."""
