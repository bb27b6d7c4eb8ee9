"""What Prometheus can read. No label carries a client's text."""

from prometheus_client import Counter, Gauge, Histogram

_SECONDS = (0.002, 0.005, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000, 10000)

CALLS = Counter("krylane_calls", "Calls that have ended", ["method", "code"])
CALL_SECONDS = Histogram("krylane_call_seconds", "Length of calls", ["method"], buckets=_SECONDS)
WAIT_SECONDS = Histogram("krylane_wait_seconds", "Waits for a worker", buckets=_SECONDS)
SOLVES = Counter("krylane_solves", "Solves that gave a result", ["status"])
JOBS = Counter("krylane_jobs", "Jobs that have ended", ["state"])
UPLOADED = Counter("krylane_received_bytes", "Bytes received from clients")
WORKER_EXITS = Counter("krylane_worker_exits", "Workers that were lost", ["cause"])
SET_UPS = Counter("krylane_set_ups", "Set-ups of cached matrices", ["event"])
READY = Gauge("krylane_workers_ready", "Workers that are warmed up, the spare one included")
RUNNING = Gauge("krylane_running", "Solves on a worker")
WAITING = Gauge("krylane_waiting", "Solves that wait for a worker")
CLUSTER_JOBS = Gauge("krylane_cluster_jobs", "Jobs of a launcher", ["launcher", "state"])
CACHED_MATRICES = Gauge("krylane_kept_matrices", "Cached matrices")
SET_UP_BYTES = Gauge("krylane_kept_bytes", "Memory of the set-ups of cached matrices")
DISK_BYTES = Gauge("krylane_disk_bytes", "Bytes used or reserved in the data folder")
