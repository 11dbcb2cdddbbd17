"""One of two processes that each hold half of a data set. Arguments: rank and port."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import qnopt

RNG = np.random.default_rng(0)
FEATURES = RNG.standard_normal((200, 4))
LABELS = np.sign(FEATURES @ np.arange(4.0) + 2 * RNG.standard_normal(200))


def loss(w, features, labels):
    return jnp.mean(jnp.logaddexp(0, -labels * (features @ w)))


if __name__ == "__main__":
    rank, address = int(sys.argv[1]), f"127.0.0.1:{sys.argv[2]}"
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    rows = NamedSharding(Mesh(np.array(jax.devices()), ("rows",)), PartitionSpec("rows"))
    data = tuple(
        jax.make_array_from_process_local_data(rows, np.split(whole, 2)[rank])
        for whole in (FEATURES, LABELS)
    )
    result = qnopt.minimize(loss, np.zeros(4), data, "lbfgs")
    print(json.dumps({"x": np.asarray(result.x).tolist(), "success": bool(result.success)}))
    jax.distributed.shutdown()
