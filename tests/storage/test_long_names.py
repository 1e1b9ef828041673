import pandas as pd
import pytest
import xarray as xr

import stallwart as sw


def scan(name):
    map = sw.Map(
        "mine", variables=["x"], equations=[f"{name}*x*(1 - x)"], parameters={name: 3.9}, start=[0.3]
    )
    return sw.Sweep("scan", map=map, parameters={name: [3.8, 3.9]}, period=1, mu=0.1, runs=2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a" * 300, "é" * 125], ids=["plain", "accented"])
def test_a_name_too_long_for_a_format_is_refused_with_a_way_out(run, lite, tmp_path, name):
    run(scan(name), lite)
    for file in ("out.nc", "out.zarr"):
        with pytest.raises(sw.InputError, match=r"allows 255.*\.parquet"):
            lite.export("scan", tmp_path / file)
        assert not (tmp_path / file).exists()
    lite.export("scan", tmp_path / "out.parquet")
    assert list(pd.read_parquet(tmp_path / "out.parquet")[f"param_{name}"]) == [3.8, 3.9]


@pytest.mark.slow
def test_the_longest_name_comes_back(run, lite, tmp_path):
    name = "a" * (255 - len("param_"))
    run(scan(name), lite)
    for file, engine in (("out.nc", "netcdf4"), ("out.zarr", "zarr")):
        lite.export("scan", tmp_path / file)
        assert list(xr.load_dataset(tmp_path / file, engine=engine)[f"param_{name}"]) == [3.8, 3.9]
