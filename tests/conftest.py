import os

from hypothesis import HealthCheck, settings

# The dense reference solutions are small, and BLAS threads crawl when tests share the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Seeded, and with no deadline, since a first example may wait for a kernel to compile.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")
