import os

from srlab.config.compute import Jobs
from srlab.launch.jobs import executor


def test_the_slurm_script(folder, monkeypatch):
    for name in ("srun", "sbatch"):
        (folder / name).write_text("#!/bin/sh\necho Submitted batch job 7\n")
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
    pool = executor(Jobs("slurm", 3, 90, {"partition": "gpu", "gpus_per_node": 8}), folder / "jobs")
    pool.map_array(abs, range(5))
    script = next((folder / "jobs").glob("7*.sh")).read_text()
    for option in ("--partition=gpu", "--gpus-per-node=8", "--time=90", "--array=0-4%3", "--signal=USR2@"):
        assert f"#SBATCH {option}" in script
