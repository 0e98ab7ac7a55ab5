"""A config that fits a model to each group of a table."""

import numpy as np
import pytest
import xarray

MODEL = """
    import jax.numpy as jnp

    def masked(mu, data):
        return -0.5 * jnp.sum((data["y"] - mu) ** 2, where=data["mask"])

    def unmasked(mu, data):
        return -0.5 * jnp.sum((data["y"] - mu) ** 2)

    def pointwise(mu, data):
        return -0.5 * (data["y"] - mu) ** 2

    def built(data):
        y = data["y"]
        return {"logdensity": lambda mu: -0.5 * jnp.sum((y - mu) ** 2), "init": 0.0}
"""
CONFIG = """
    model = { name = "model.py:masked", init = 0.0 }
    data = { file = "sales.csv", group_by = "store" }
    export = { log_likelihood = "model.py:pointwise" }
"""
ROWS = [("north", 1), ("east", 10), ("north", 3), ("west", -5), ("east", 12), ("north", 2), ("north", 6)]


@pytest.fixture
def config(shell):
    shell.write("model.py", MODEL)
    shell.write("sales.csv", "Store,y\n" + "".join(f"{store},{y}\n" for store, y in ROWS))
    return shell.write("c.toml", CONFIG)


def test_each_group_gets_the_posterior_of_its_own_rows(shell, config):
    assert shell.run(config).status == 0
    for store, mean, rows in (("north", 3, 4), ("east", 11, 2), ("west", -5, 1)):
        row = shell.result()["summary"][f"{store}: x"]
        assert row["mean"] == pytest.approx(mean, abs=4.5 * row["mcse"])
        assert row["sd"] == pytest.approx(rows**-0.5, rel=4.5 / np.sqrt(2 * 1000))
    assert shell.run(config, "run.num_draws=600").status == 0
    tree = xarray.open_datatree("out/posterior.nc", engine="h5netcdf")
    assert tree["posterior"]["data_set"].values.tolist() == ["north", "east", "west"]
    assert tree["log_likelihood"]["y"].shape == (8, 600, 3, 4)
    assert "east: x" in shell("summary", "out").printed and shell("report", "out").status == 0


def test_groups_of_one_size_need_no_mask(shell, config):
    shell.write("sales.csv", "store,y\n7,1\n8,5\n7,3\n8,7\n")
    assert shell.run(config, "model.name=model.py:unmasked").status == 0
    assert shell.result()["summary"]["8: x"]["mean"] == pytest.approx(6, abs=0.1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("model.name=model.py:unmasked", "counts the filling"),
        ("data.group_by=shop", "no column 'shop'"),
        ("method=smc", "sample_many"),
        ('model={name="model.py:built"}', "takes the table"),
    ],
)
def test_bad_input(shell, config, change, message):
    outcome = shell.run(config, change)
    assert outcome.status == 2 and message in outcome.errors


def test_a_column_named_mask_is_not_replaced(shell, config):
    shell.write("sales.csv", "store,y,Mask\na,1,0\nb,2,1\n")
    assert "Rename" in shell.run(config).errors


def test_two_spellings_of_a_name_are_noted(shell, config):
    shell.write("sales.csv", "store,y\nnorth,1\nNorth.,5\neast,3\n")
    assert "separate groups: 'north' and 'North.'" in shell.run(config).printed
