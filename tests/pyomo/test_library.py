import pyomo.environ as pyo
import pytest

import ocdsl as oc


@pytest.mark.parametrize("name", [name for name in oc.models.names() if name != "heat"])
def test_every_model_that_it_accepts_is_exported(name):
    model = oc.models.load(name)
    if "pyomo" in model.explain().refusals:
        with pytest.raises(oc.UnsupportedError):
            model.to_pyomo()
    else:
        assert model.to_pyomo().nobjectives() == 1


def test_a_bound_from_a_constraint_follows_its_parameter():
    concrete = oc.models.load("bryson_denham").to_pyomo(steps=4, scheme="euler")
    concrete.wall = 0.2
    assert [pyo.value(concrete.x[k].ub) for k in range(5)] == [0, 0.2, 0.2, 0.2, 0]
