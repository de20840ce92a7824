from srlab.memory import cgroup_limits


def test_limits_of_jobs_and_containers_are_found(tmp_path):
    assert cgroup_limits(tmp_path) == []
    files = {
        "proc/self/cgroup": "0::/job/step\n4:memory:/old\n3:cpu:/old",
        "sys/fs/cgroup/job/step/memory.max": "max",
        "sys/fs/cgroup/job/memory.max": "16",
        "sys/fs/cgroup/memory/old/memory.limit_in_bytes": "32",
    }
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    assert cgroup_limits(tmp_path) == [16, 32]
