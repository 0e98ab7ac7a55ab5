"""A density that goes through its data's values in turn sees them in the order that they were given."""

import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import jaxmc


@pytest.mark.parametrize("table", [dict, pandas.DataFrame])
def test_columns_keep_their_order(table):
    def stacked(data):
        return jnp.concatenate(list(data["columns"].values()))

    data = {"columns": table({"weight": np.array([3.0]), "age": np.array([-1.0])})}
    run = jaxmc.sample(lambda x, data: -0.5 * jnp.sum((x - stacked(data)) ** 2), np.zeros(2), data=data)
    for power, expected in ((1, 0), (2, 1)):
        values = (run.draws - [3, -1]) ** power
        assert (abs(values.mean(axis=(0, 1)) - expected) < 4 * jaxmc.diagnostics.mcse(values)).all()
    for given in (None, data):
        assert run.predict(lambda key, draw, data: stacked(data), data=given)[0, 0].tolist() == [3, -1]
