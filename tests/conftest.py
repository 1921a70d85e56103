import os

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

import errorstrata as es

# There is a worker for each core, and the tests' matrices are small. The variables are for child processes, and for a
# BLAS that is yet to be loaded. pytest's warning filters have already loaded the package, and so numpy's.
for library in ("OPENBLAS", "MKL", "OMP"):
    os.environ[f"{library}_NUM_THREADS"] = "1"
os.environ["VECLIB_MAXIMUM_THREADS"] = "1"
threadpool_limits(1)

QUIET = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=25, derandomize=True, **QUIET)
settings.register_profile("thorough", max_examples=500, **QUIET)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.fixture
def oats():
    return es.load_example("oats")


@pytest.fixture
def oats_fit(oats):
    return es.anova("yield ~ variety*nitrogen", oats, blocks="block/variety/nitrogen")


@pytest.fixture
def sp2():
    return es.anova("Y ~ Whole*Sub", es.load_example("federer_split_plot"), blocks="Block/Whole/Sub", covariates="Z")
