"""A header of a table of positions is understood, or the column that is not is named."""

import numpy as np
import pytest

from wtmp_jax.io.positions import read_positions

PLACES = np.random.default_rng(0).uniform(0, 1, (5, 3)).round(4)


def read(tmp_path, header, axes):
    columns = [PLACES[:, "xyz".index(axis)] if axis in "xyz" else np.arange(5) for axis in axes]
    (tmp_path / "a.csv").write_text(
        "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))])
    )
    return read_positions(tmp_path / "a.csv", None)


@pytest.mark.parametrize(
    ("header", "axes", "unit"),
    [
        ("Zpos,Ypos,Xpos", "zyx", None),
        ("x,y,height", "xyz", None),
        ("Height (cm),posY (cm),Element", "zy#", "cm"),
        ("pos_y_mm,pos_z_mm,pos_x_mm", "yzx", "mm"),
        ("# z,y,x", "zyx", None),
        (",z,x,y,gain", "#zxy#", None),
        ("Var1,Var2,Var3", "xyz", None),
    ],
)
def test_each_column_lands_on_the_axis_that_it_names(tmp_path, header, axes, unit):
    found = read(tmp_path, header, axes)
    np.testing.assert_array_equal(found.places, PLACES * [axis in axes for axis in "xyz"])
    assert found.unit == unit


@pytest.mark.parametrize(
    ("header", "column"),
    [
        ("x,y,depth", "depth"),
        ("east,north,up", "east"),
        ("r,theta,phi", "r"),
        ("x,y,y2", "y2"),
        (r"x (ft),y (ft),z (ft)", r"x \(ft\)"),
    ],
)
def test_a_column_that_is_not_understood_is_named(tmp_path, header, column):
    with pytest.raises(ValueError, match=f"column.*'{column}'"):
        read(tmp_path, header, "xyz")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("header", ["", "x,y,z\n", "x (cm),y (cm),z (cm)\n"])
def test_typeset_minus_signs_and_units_in_the_cells_are_read(tmp_path, header, encoding):
    (tmp_path / "a.csv").write_text(header + "0,−6.5 cm,0\n0,−2 cm,4cm\n" * 4, encoding)
    found = read_positions(tmp_path / "a.csv", None)
    assert found.places.tolist() == [[0, -6.5, 0], [0, -2, 4]] * 4 and found.unit == "cm"


def test_units_that_disagree_are_refused(tmp_path):
    (tmp_path / "a.csv").write_text("x,y (mm),z\n0,1 cm,0\n0,2 cm,0\n")
    with pytest.raises(ValueError, match="different units"):
        read_positions(tmp_path / "a.csv", None)
