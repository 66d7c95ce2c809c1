"""Numbers as spreadsheets write them, and in the units that people type."""

import re

import numpy as np
import pytest
from helpers import CARRIER, SLOT

from wtmp_jax.io import ChannelWarning, load

H = np.exp(0.3j * np.arange(4))[:, None, None, None] * np.ones((1, 3, 8))
LINK = {"carrier_hz": CARRIER, "slot_s": SLOT, "tone_spacing_hz": 1e6}


def heights(tmp_path, cells, delimiter=",", header="x (mm),y (mm),z (mm)", ys=("0", "4", "8")):
    rows = [header.split(","), *(["0", y, z] for y, z in zip(ys, cells, strict=True))]
    (tmp_path / "a.csv").write_text("\n".join(map(delimiter.join, rows)), "utf-8")
    return 1e3 * load({"h": H}, positions=tmp_path / "a.csv", position_unit="mm", **LINK).link.bs_positions[:, 2]


@pytest.mark.parametrize("header", ["x (mm),y (mm),z (mm)", ""])
@pytest.mark.parametrize(
    ("cell", "delimiter", "value"),
    [
        ('"2,500.5"', ",", 2500.5),
        ("2.500,5", ";", 2500.5),
        ("2\N{NO-BREAK SPACE}500,5", ";", 2500.5),
        ('"2 500.5"', ",", 2500.5),
        ("2'500.5", ";", 2500.5),
        ('"1,02,500.5"', ",", 102500.5),
        ("(2.5)", ",", -2.5),
        ("2.5-", ",", -2.5),
        ("\N{EN DASH}2.5", "\t", -2.5),
        ("'2.5", ",", 2.5),
        ("2,5E+03", ";", 2500),
        ("2.5D+03", " ", 2500),
        ("2,500", ";", 2.5),
        ("2.500", ",", 2.5),
    ],
)
def test_a_number_is_read_however_it_is_written(tmp_path, cell, delimiter, value, header):
    np.testing.assert_allclose(heights(tmp_path, [cell] * 3, delimiter, header), value)


def test_the_other_cells_show_which_mark_is_the_decimal_one(tmp_path):
    np.testing.assert_allclose(heights(tmp_path, ['"2,500"'] * 3, ys=("0.0", "4.5", "9.0")), 2500)
    np.testing.assert_allclose(heights(tmp_path, ["2.500"] * 3, ";", ys=("0,0", "4,5", "9,0")), 2500)


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["1", "n/a", "1"], "line 3: 'n/a'"),
        (["1", "#REF!", "1"], "line 3: '#REF!'"),
        (["####"] * 3, "line 2: '####'"),
        (["high"] * 3, "line 2: 'high'"),
        (["2.5 mm", "2.5 cm", "2.5 mm"], "line 2: '2.5 mm'"),
        (["1", "", "1"], "line 3: column 3 has no value"),
        (['"2,500"'] * 3, "'2,500' may have a thousands separator"),
        (["2,500.5"] * 3, "thousands separator"),
    ],
)
def test_a_cell_that_cannot_be_read_is_named(tmp_path, cells, cause):
    with pytest.raises(ValueError, match=re.escape(cause)):
        heights(tmp_path, cells)


def test_polarisations_may_be_words(tmp_path):
    (tmp_path / "a.csv").write_text("y,z,pol\n0,0,V\n0,0,H\n0.004,0,v")
    assert load({"h": H}, positions=tmp_path / "a.csv", **LINK).link.bs_polarization.tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("keys", "options", "cause"),
    [
        ({}, {"tone_spacing_hz": None, "bandwidth_hz": 20}, "--bandwidth-hz takes Hz"),
        ({}, {"tone_spacing_hz": None, "bandwidth_hz": 20_000}, "--bandwidth-hz takes Hz"),
        ({}, {"tone_spacing_hz": 360}, "--tone-spacing-hz takes Hz"),
        ({"subcarrier_hz": 120.0 * np.arange(8)}, {"tone_spacing_hz": None}, "120 Hz apart"),
        ({}, {"slot_s": 0.125}, "--slot-s takes seconds"),
        ({"slot_s": 2000}, {"slot_s": None}, "--slot-s takes seconds"),
        ({"time_s": 0.5 * np.arange(4)}, {}, "time_s has steps of 0.5 s"),
    ],
)
def test_another_unit_draws_a_warning(keys, options, cause):
    with pytest.warns(ChannelWarning, match=cause):
        load({"h": H} | keys, **LINK | options)


def test_a_row_of_units_is_used_and_a_total_is_no_element(tmp_path):
    (tmp_path / "a.csv").write_text("name,z,y\n,[mm],[mm]\na,7,0\nb,7,4\nc,7,8\nTotal:,21,12\n", "utf-8")
    positions = load({"h": H}, positions=tmp_path / "a.csv", **LINK).link.bs_positions
    np.testing.assert_allclose(positions, [[0, 0, 7e-3], [0, 4e-3, 7e-3], [0, 8e-3, 7e-3]])
