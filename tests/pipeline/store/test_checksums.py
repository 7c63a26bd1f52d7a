from functools import partial

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from cvvb import InputError
from cvvb.store import records
from cvvb.store.records import Key, Record, decode, encode
from cvvb.store.zarr_table import Rows, Table, _rows_per_block, write_table

matrices = arrays(st.sampled_from(["<f4", "<f8"]), array_shapes(min_dims=2, max_dims=2, max_side=4))


def record_of(matrix, owner="a", part=0, note="é"):
    values = {"score": 0.1, "steps": 3, "note": note}
    return Record.of(Key("fold", owner, part), owner, values, {"m": matrix}, {"m": ("i", "j")})


def assert_same(found, expected):
    assert (found.key, found.values, found.layout) == (
        expected.key,
        expected.values,
        expected.layout,
    )
    np.testing.assert_array_equal(found.arrays["m"], expected.arrays["m"], strict=True)


@settings(derandomize=True, max_examples=50, deadline=None)
@given(matrices, st.text())
def test_a_record_survives_encoding(matrix, note):
    record = record_of(matrix.T, note=note)
    assert_same(decode(encode(record)), record)


def test_every_truncation_and_every_flipped_byte_is_noticed():
    content = encode(record_of(np.eye(2)))
    for position in range(len(content)):
        assert decode(content[:position]) is None
        flipped = bytearray(content)
        flipped[position] ^= 1
        assert decode(bytes(flipped)) is None


def test_a_later_format_is_refused_rather_than_recomputed(monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr(records, "FORMAT_VERSION", 2)
        content = encode(record_of(np.eye(2)))
    with pytest.raises(InputError, match="format 2"):
        decode(content)


@settings(derandomize=True, max_examples=10, deadline=None)
@given(st.dictionaries(st.tuples(st.sampled_from("abc"), st.integers(0, 2)), matrices, min_size=1))
def test_ragged_records_survive_a_table(cells):
    kept = {Key("fold", *cell): record_of(matrix, *cell) for cell, matrix in cells.items()}
    group = zarr.create_group({})
    rows = Rows("fold", dict(zip("abc", "abc", strict=True)), list(kept.values()), "fold", 3)
    table = Table(group, write_table(group, rows, partial(map, kept.get)), damaged=())
    found = {summary.key: table.load(summary) for summary in table.summaries()}
    assert found.keys() == kept.keys()
    for key, record in kept.items():
        assert_same(found[key], record)


def test_a_damaged_chunk_costs_only_its_block():
    kept = {Key("fold", f"m{i}"): record_of(np.full((1, 1), i), f"m{i}") for i in range(200)}
    group = zarr.create_group({})
    rows = Rows(
        "fold", {key.fingerprint: key.fingerprint for key in kept}, list(kept.values()), "fold", 1
    )
    table = Table(group, write_table(group, rows, partial(map, kept.get)), damaged=["m/c.0.0.0.0"])
    assert [table.load(s).arrays["m"].item() for s in table.summaries()] == list(range(128, 200))


@pytest.mark.parametrize("subjects", [17, 500])
def test_blocks_of_256_large_models_are_few_and_fit_in_memory(subjects):
    row_bytes = 5 * subjects * 24 * 26 * 4
    rows = _rows_per_block(256, row_bytes)
    assert 256 / rows <= 16
    assert rows * row_bytes <= 128 * 2**20
