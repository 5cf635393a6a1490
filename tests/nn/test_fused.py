"""A stack's one node of autograd, against its layers called in turn."""

import cases
import pytest
import tiny
import torch
from torch.testing import assert_close

import simtorch as st
from simtorch.optics import cosine, fft


def in_turn(stack, field):
    for layer in stack:
        field = layer(field)
    return field


@pytest.mark.parametrize("method", ["dense", "cosine", "fft"])
@pytest.mark.parametrize(
    ("bits", "batch", "shape"), [(None, (), (6,)), (3, (2,), (5, 1, 6)), (None, (2, 1), (3, 6))]
)
def test_values_and_two_derivatives_are_those_of_the_layers(method, bits, batch, shape, monkeypatch):
    if method == "fft":
        monkeypatch.setattr(cosine, "_LONGEST_SIDE", 0)
        monkeypatch.setattr(fft, "_CACHED_ENTRIES", 40)
    stack = tiny.stack(method=method.replace("cosine", "fft"), bits=bits, batch_shape=batch).double()
    field, results = cases.normal(*shape).requires_grad_(), []
    inputs = [field, *stack.parameters()]
    assert "Fused" in type(stack(field).grad_fn).__name__
    for forward in stack, lambda field: in_turn(stack, field):
        loss = (forward(field) - 1j).abs().pow(3).sum()
        first = torch.autograd.grad(loss, inputs, retain_graph=True)
        again = torch.autograd.grad(loss, inputs, create_graph=True)
        results.append((loss, first, torch.autograd.grad(sum(each.abs().sum() for each in again), inputs)))
    assert_close(*results)


@pytest.mark.parametrize("cell", [st.UnitCell(loss_db=1), st.UnitCell(min_amplitude=0.3), cases.MEASURED])
def test_real_cells_have_the_gradient_of_the_layers(cell):
    stack, field = cases.stack(cell=cell), cases.normal(4, 3)
    stack.set_phases(cases.random_phases(stack))
    assert "Fused" in type(stack(field).grad_fn).__name__
    outputs = stack(field), in_turn(stack, field)
    assert_close(
        *(torch.autograd.grad((each - 1j).abs().sum(), list(stack.parameters())) for each in outputs)
    )


def test_a_hook_on_a_layer_still_runs():
    stack, seen = tiny.stack(), []
    stack[1].register_forward_hook(lambda *call: seen.append(call[2]))
    assert stack(torch.ones(6)) is seen[0]


def test_autocast_leaves_the_cosine_products_alone():
    stack, field = tiny.stack(method="fft"), cases.normal(4, 6).cfloat()
    with torch.autocast("cpu"):
        found = stack(field)
    assert torch.equal(found, stack(field))
