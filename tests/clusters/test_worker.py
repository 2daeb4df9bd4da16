import pytest

from cidflow.clusters.worker import count_memory_kills


@pytest.mark.parametrize(
    ("groups", "file"),
    [
        ("0::/slurm/job_7\n", "slurm/job_7/memory.events"),
        ("5:cpu:/x\n4:memory:/slurm/job_7\n0::/\n", "memory/slurm/job_7/memory.oom_control"),
    ],
)
def test_the_kernels_count_of_memory_kills(tmp_path, groups, file):
    assert count_memory_kills(tmp_path) == 0
    counts = "oom_kill_disable 0\noom 5\noom_kill 3\n"
    for name, text in ("proc/self/cgroup", groups), (f"sys/fs/cgroup/{file}", counts):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    assert count_memory_kills(tmp_path) == 3
