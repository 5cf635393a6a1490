import math

import literal
import pytest
import tiny
import torch
from tiny import CP, PORTS, SUBCARRIERS, USERS, noise
from torch.testing import assert_close

from simtorch.nn.modulators.base import IdealModulator
from simtorch.nn.modulators.ofdm import coupling_matrix, ici_ratio, ideal_operator
from simtorch.nn.modulators.sim2 import SIM2, ShiftModulator
from simtorch.nn.quantizer import PhaseQuantizer
from simtorch.optics.cells import UnitCell

EXACT = {"atol": 1e-12, "rtol": 0}


@pytest.mark.parametrize("kind", [SIM2, ShiftModulator])
@pytest.mark.parametrize("bits", [None, 3])
def test_the_transmitter_equals_the_printed_equations(kind, bits):
    model = tiny.transmitter(kind, bits).double()
    sim1, sim2 = model.sim1, model.sim2
    sim1.power_loading.copy_(noise(SUBCARRIERS, USERS).abs())
    sim1.feed_gain.fill_(3)
    precoder = literal.sim1(sim1.stack.quantize().split(sim1.stack.layer_sizes, -1), USERS)
    slots = sim2.slot_phases().split(sim2.stack.layer_sizes, -1)
    operator = sim2.beta.reshape(-1, 1) * literal.sim2(slots, PORTS, SUBCARRIERS, contact=kind is not SIM2)
    assert_close(torch.block_diag(*sim1.matrix()), precoder, **EXACT)
    assert_close(sim2.operator().flatten(0, 1), operator, **EXACT)
    blocks = coupling_matrix(sim2.operator(), CP).transpose(1, 2).flatten(0, 1).flatten(1)
    assert_close(blocks, literal.coupling(operator, PORTS, SUBCARRIERS, CP), **EXACT)
    symbols = noise(SUBCARRIERS, USERS, seed=1)
    ours = model(symbols).flatten()
    printed = operator @ precoder @ ((3 * sim1.power_loading).sqrt() * symbols).flatten()
    assert_close(ours, printed, **EXACT)
    gradients = [torch.autograd.grad(x.abs().sum(), list(model.parameters())) for x in (ours, printed)]
    assert_close(*gradients)


def test_the_ideal_modulator_equals_the_printed_operator():
    printed, signals = literal.ideal_operator(PORTS, SUBCARRIERS, CP), noise(SUBCARRIERS, PORTS)
    assert_close(ideal_operator(PORTS, SUBCARRIERS, CP, dtype=torch.complex128).flatten(0, 1), printed)
    assert_close(IdealModulator(PORTS, SUBCARRIERS, CP)(signals).flatten(), printed @ signals.flatten())


def test_every_layer_factorises_the_matrix():
    stack = tiny.stack().double()
    factors = stack.transmissions()
    for (after, before, _), factor in zip(stack.cascade().cuts(factors), factors, strict=True):
        assert_close(after * factor @ before, stack.matrix())


def test_slots_share_their_diffraction_and_the_prefix_is_tied():
    sim2 = tiny.modulator().double()
    assert all(sim2[t] is sim2[t + SUBCARRIERS] for t in range(CP))
    assert len(list(sim2.parameters())) == 3 * SUBCARRIERS
    assert len({layer.diffraction.data_ptr() for slot in sim2 for layer in slot}) == 2
    assert_close(torch.stack([slot.matrix() for slot in sim2]), sim2.matrix())


@pytest.mark.parametrize(("subcarriers", "bits", "clean"), [(4, 2, True), (5, None, True), (5, 3, False)])
def test_the_shift_modulator_leaks_only_where_its_ramp_is_rounded(subcarriers, bits, clean):
    operator = tiny.modulator(ShiftModulator, bits, subcarriers).double().operator()
    ratio = ici_ratio(coupling_matrix(operator, CP))
    assert ratio < 1e-25 if clean else 1e-3 < ratio < (math.pi / 2**bits) ** 2


@pytest.mark.parametrize("options", [{"bits": 1}, {"bits": 5}, {"codebook": tiny.MEASURED.codebook}])
def test_the_quantiser_picks_the_nearest_state_and_passes_the_gradient(options):
    quantizer = PhaseQuantizer(**options).double()
    bits = options.get("bits")
    states = [math.tau * i / 2**bits for i in range(2**bits)] if bits else options["codebook"].phases
    states = torch.tensor(states, dtype=torch.float64)
    phase = (10 * noise(300, dtype=torch.float64)).requires_grad_()
    codes = torch.cos(phase[:, None] - states).argmax(-1)
    assert torch.equal(quantizer.codes(phase), codes)
    assert_close(torch.exp(1j * quantizer(phase)), torch.exp(1j * states[codes]))
    assert torch.equal(torch.autograd.grad(quantizer(phase).sum(), phase)[0], torch.ones_like(phase))


def test_cells_have_their_stated_amplitudes():
    book = tiny.MEASURED.codebook
    phases, amplitudes = torch.tensor(book.phases), torch.tensor(book.amplitudes)
    assert_close(
        tiny.stack(cell=tiny.MEASURED)[0].transmission(phases + 0.1), torch.polar(amplitudes, phases)
    )
    layer = tiny.stack(cell=UnitCell(loss_db=20, min_amplitude=0.3, dip_phase=1.0))[0]
    assert_close(layer.response(torch.tensor([1, 1 + math.pi])).abs(), torch.tensor([0.03, 0.1]))
