"""The model file: what its header holds, and how files of older formats open."""

import json

import safetensors.torch
import torch

import torchrel as tr
from torchrel.inputs.specs import inputs_from_spec
from torchrel.storage import models


def fitted_to_observed_inputs(rows):
    table = torch.randn(rows, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    inputs = tr.Inputs({"a": tr.Empirical(table[:, 0]), "b": tr.Empirical(table[:, 1], joint=False)})
    return tr.PCE(inputs).fit(table[:30], table[:30].sum(1))


def header_bytes(path):
    """A safetensors file starts with the length of its header."""
    return int.from_bytes(path.read_bytes()[:8], "little")


def test_the_header_does_not_grow_with_the_rows_of_empirical_inputs(tmp_path):
    few, many = tmp_path / "few", tmp_path / "many"
    model = fitted_to_observed_inputs(20_000)
    tr.save(fitted_to_observed_inputs(50), few)
    tr.save(model, many)
    assert header_bytes(many) < header_bytes(few) + 200  # offsets have more digits
    described = models.header(many)
    assert inputs_from_spec(described["inputs"], described["copula"]).spec() == model.inputs.spec()
    assert tr.load(many).inputs.spec() == model.inputs.spec()
    assert torch.equal(tr.load(many)(model.x), model(model.x))


def test_format_1_lists_empirical_values_in_its_header(tmp_path):
    model = fitted_to_observed_inputs(50)
    described = {"format": 1, "emulator": "pce", "class": "PCE", "options": model.options, **model.inputs.spec()}
    state = {key: value.contiguous().clone() for key, value in model.state_dict().items()}
    safetensors.torch.save_file(state, tmp_path / "model", {"torchrel": json.dumps(described)})
    loaded = tr.load(tmp_path / "model")
    assert loaded.inputs.spec() == model.inputs.spec()
    assert torch.equal(loaded(model.x), model(model.x))
