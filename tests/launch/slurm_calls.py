"""What the workers of the Slurm tests run."""

import os
import signal
from pathlib import Path

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather


def ranks_after_a_preemption(marker):
    if jax.process_index() == 0 and not Path(marker).exists():
        Path(marker).touch()
        os.kill(os.getpid(), signal.SIGUSR2)
    return process_allgather(np.array(jax.process_index())).tolist()
