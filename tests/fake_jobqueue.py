"""Stands in for dask-jobqueue in the manual's snippet: the same calls give workers on loopback."""

from distributed import LocalCluster


class SLURMCluster(LocalCluster):
    def __init__(self, cores, processes, memory, walltime):
        super().__init__(n_workers=0, host="127.0.0.1", dashboard_address=None)

    def scale(self, n=0, jobs=0):
        return super().scale(min(n + jobs, 1))
