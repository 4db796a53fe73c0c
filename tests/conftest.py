import matplotlib
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")

# The first example of a property compiles, so no example can have a deadline.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
