import literal
import pytest
import tiny
import torch
from tiny import CP, SUBCARRIERS, USERS, noise
from torch.testing import assert_close

from simtorch.link.budget import hop_gains, link_budget
from simtorch.nn.modulators.sim2 import SIM2, ShiftModulator


@pytest.mark.parametrize("method", ["dense", "fft"])
def test_hop_gains_are_the_largest_singular_values(method):
    planes = (1, 1), (6, 7), (8, 5)
    expected = [torch.linalg.svdvals(literal.propagation(*planes[i : i + 2]))[0].item() for i in range(2)]
    assert hop_gains(tiny.stack(planes, method=method)) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("kind", [SIM2, ShiftModulator])
def test_the_budget_follows_unit_symbols_plane_by_plane(kind):
    model = tiny.transmitter(kind, 3, num_realizations=2).double()
    sim1, sim2 = model.sim1, model.sim2
    sim1.power_loading.copy_(noise(2, SUBCARRIERS, USERS).abs())
    sim1.feed_gain.fill_(5)
    symbols = torch.eye(SUBCARRIERS * USERS).double().view(-1, 1, SUBCARRIERS, USERS)
    fields = [symbols * sim1.power_loading.sqrt(), symbols * (5 * sim1.power_loading).sqrt()]
    for layer in sim1.stack:
        fields.append(layer(fields[-1]))
    field = fields[-1].flatten(-2).unsqueeze(-2) / SUBCARRIERS**0.5
    for layer, phase in zip(
        sim2.stack, sim2.slot_phases()[CP:].split(sim2.stack.layer_sizes, -1), strict=True
    ):
        fields.append(field := layer(field, phase))
    fields.append(model(symbols)[..., CP:, :])
    expected = [field.abs().square().sum((0, 2, 3)) for field in fields]
    assert_close([stage.power for stage in link_budget(model)], expected)
