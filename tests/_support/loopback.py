"""Settings that keep a LocalCluster on this machine. With no dashboard, dask still serves HTTP on every interface."""


def loopback():
    return {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
