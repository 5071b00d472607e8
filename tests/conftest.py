import os
import threading
from importlib.metadata import version

import beartype
import jax
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
# The tests spend their time compiling small programs, which need no tuning.
jax.config.update("jax_disable_most_optimizations", True)
if version("jaxlib").startswith("0.10."):  # This halves that time again, but XLA aborts on a flag that it has dropped.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

os.environ["MONOOP_NO_CACHE"] = "1"  # The tests leave nothing in the user's cache folder.


def _checked_in_turn(function, check=beartype.beartype, lock=threading.RLock()):  # noqa: B008
    """beartype catches warnings while it decorates. After two threads at once, it goes on catching them."""
    with lock:
        return check(function)


beartype.beartype = _checked_in_turn

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=15, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    yield
    jax.clear_caches()


@pytest.fixture
def compilations():
    """A list that gains the name of each program as it is compiled."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
