import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from bayes_mrdd.support import linking

SCRIPT = """
import json, sys
import numpy as np
from bayes_mrdd.support import linking
if sys.argv[1] == "usual":
    linking.AS_PART.pop("pipeline_class")
    linking.AS_WHOLE.pop("pipeline_class")
import numba
from bayes_mrdd.multilevel import kernel
from bayes_mrdd.multilevel.cell_sums import arrange
from bayes_mrdd.support.compiling import OPTIONS
from tests.support import sharp, simulated

rows = sharp(simulated(sites=8), covariates="age")._assignment.kept.rows
data = arrange(rows.regression().observed, 2)
# Wrapped anew, so that no stored machine code answers.
density = numba.njit(**OPTIONS)(lambda x, *data: kernel.log_likelihood(x, *data))
value, gradient = density(np.linspace(0.2, 0.7, len(rows.terms.columns("predictors")) + 4), *data)
print(json.dumps([value, *gradient]))
"""


@pytest.mark.slow
@pytest.mark.skipif(not linking.AS_WHOLE, reason="This numba is compiled in the usual way.")
def test_numbas_usual_route_gives_the_same_density_and_gradient():
    def density(route):
        command = [sys.executable, "-c", SCRIPT, route]
        return json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[2]))

    linked = density("linked")
    assert np.isfinite(linked).all()
    assert linked == pytest.approx(density("usual"), rel=1e-10)
