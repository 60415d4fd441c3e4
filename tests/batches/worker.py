"""One process of the tests in test_batches.py: worker.py OUTPUT [ADDRESS RANK]"""

import sys
from pathlib import Path

import jax
import numpy as np

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) > 2:
        jax.distributed.initialize(
            sys.argv[2], 2, int(sys.argv[3]), coordinator_bind_address=sys.argv[2]
        )
    sys.path.append(str(Path(__file__).parents[1]))
    from test_batches import KEY, RUNS, fpf, one_run

    assert jax.device_count() == 4
    np.save(sys.argv[1], fpf.replicate(one_run, RUNS, key=KEY, chunk_size=6))
