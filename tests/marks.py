"""A ConvergenceWarning fails a test, unless it is asserted or the test has this mark."""

import pytest

may_fall_short = pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
