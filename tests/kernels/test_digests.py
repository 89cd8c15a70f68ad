import hashlib
from pathlib import Path

import pytest

from bayes_mrdd.kernels import arms, equation, families, iv, matrices, mixed


@pytest.mark.parametrize(
    ("module", "recorded"),
    [
        (equation, iv.EQUATION_DIGEST),
        (matrices, equation.MATRICES_DIGEST),
        (matrices, families.MATRICES_DIGEST),
        (matrices, mixed.MATRICES_DIGEST),
        (mixed, arms.MIXED_DIGEST),
    ],
)
def test_a_change_to_a_shared_kernel_reaches_the_caches_of_its_callers(module, recorded):
    assert hashlib.sha256(Path(module.__file__).read_text().encode()).hexdigest()[:16] == recorded
