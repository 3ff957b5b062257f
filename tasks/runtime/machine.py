"""How much memory this process and its children may use."""

import os

import psutil


def memory_limit() -> int:
    """Return the least, in bytes, that the machine, a container, SLURM or `ulimit` allows."""
    from distributed.system import memory_limit as of_the_container

    limits = [of_the_container()]
    # SLURM's own limit is on a nested control group, where Dask does not look. It states it in megabytes.
    for_node, for_core, cores = (
        int(value) if (value := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    if megabytes := for_node or for_core * cores:
        limits.append(megabytes * 2**20)
    if hasattr(psutil, "RLIMIT_AS") and (addresses := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        used = psutil.Process().memory_info()
        limits.append(addresses - used.vms + used.rss)
    return int(min(limits))
