"""The static modulator, against a transmitter that really has its ramp on the feeds."""

import math

import cases
import pytest
import torch
from cases import CP, PORTS, SUBCARRIERS, USERS
from torch.testing import assert_close

import simtorch as st
from simtorch.nn.modulators.ofdm import ici_ratio

TAPS = cases.normal(CP + 1, USERS, PORTS)
CHANNEL = st.frequency_response(TAPS, SUBCARRIERS)


def transmitter(**options):
    modulator = st.StaticModulator(
        PORTS, SUBCARRIERS, CP, st.StackSpec(layers=3, width=4), **options
    ).double()
    modulator.set_phases(cases.random_phases(modulator))
    modulator.set_beta(cases.normal(1, PORTS))
    return st.Transmitter(cases.sim1(4), modulator).requires_grad_(False)


def literal_waveform(model, symbols, bits=None, settling=0.0, bandwidth=0.0):
    """Slot by slot: shifters, then each branch at its tone's frequency, then the combiner."""
    tones = torch.fft.fftfreq(SUBCARRIERS).double() * bandwidth
    branches, combiner = (st.wideband_matrix(stack, tones) for stack in (model.sim1.stack, model.sim2.stack))
    state, samples = 0, []
    for slot in list(range(-CP, SUBCARRIERS)) * 12:
        turns = torch.arange(SUBCARRIERS).double() * slot / SUBCARRIERS % 1
        turns = turns if bits is None else (turns * 2**bits + 0.5).floor() / 2**bits
        state = (1 - settling) * torch.exp(2j * math.pi * turns) + settling * state
        parts = [
            combiner[k, :, k * PORTS : (k + 1) * PORTS] @ branches[k, k] @ (state[k] * symbols[k])
            for k in range(SUBCARRIERS)
        ]
        samples.append(model.sim2.beta[0] * sum(parts))
    return torch.stack(samples[-SUBCARRIERS - CP :])


@pytest.mark.parametrize(
    ("options", "sizes"),
    [
        ({}, {}),
        ({"ramp_bits": 1}, {}),
        ({"columns": 2, "rows": 3}, {"settling": 0.3}),
        ({}, {"bandwidth": 2e9}),
    ],
    ids=str,
)
def test_the_waveform_is_that_of_a_ramp_on_the_feeds(options, sizes):
    model, symbols = transmitter(**options), cases.normal(SUBCARRIERS, USERS)
    expected = literal_waveform(model, symbols, options.get("ramp_bits"), **sizes)
    with st.Device(model, st.Impairments(**sizes)):
        assert_close(model(symbols), expected)


@pytest.mark.parametrize(("bits", "leaks"), [(None, False), (2, False), (1, True)])
@pytest.mark.parametrize("sizes", [{}, {"bandwidth": 2e9, "phase_noise": 0.2, "gap_error": 1e-4}], ids=str)
def test_a_time_domain_simulation_gives_the_formulas_rate(bits, leaks, sizes):
    model = transmitter(ramp_bits=bits)
    with st.Device(model, st.Impairments(**sizes)):
        link = st.Link(CHANNEL, 2.0, 0.05, CP, coupling=(coupling := model.sim2.coupling()))
        expected = link.sum_rate(model.precoder(), model.sim1.power_loading)
        assert_close(st.simulate(model, CHANNEL, 0.05, power=2.0).sum_rate, expected)
    assert (ici_ratio(coupling) > 1e-20) == leaks


def test_jitter_and_settling_act_on_the_shifters_alone():
    modulator = transmitter().sim2
    nominal = modulator.matrix()
    with st.Device(modulator, st.Impairments(phase_jitter=0.2, settling=0.1)):
        change = (modulator.matrix() / nominal).unflatten(-1, (SUBCARRIERS, PORTS))
    assert_close(change, change[:, :1, :, :1].expand_as(change))
    assert (change - 1).abs().min() > 0
    assert (modulator.switching_atoms, modulator.switching_shifters) == (0, SUBCARRIERS)


def test_the_design_passes_more_light_through_evener_blocks_and_no_more_than_its_share():
    modulator = st.StaticModulator(PORTS, SUBCARRIERS, CP, st.StackSpec(layers=5, width=6, passive=True))

    def gains():
        blocks = modulator.stack.matrix().detach().unflatten(-1, (SUBCARRIERS, PORTS)).transpose(0, 1)
        return SUBCARRIERS * torch.linalg.svdvals(blocks).square()

    before = gains()
    st.fit_modulator(
        modulator, recipe=st.Recipe(steps=200, quantized_share=1, newton_steps=0, rounding=None, sweeps=0)
    )
    assert before.mean() < gains().mean() <= 1
    assert gains().min() / gains().mean() > 1.5 * before.min() / before.mean()
    assert modulator.coupling().abs().square().sum().item() == pytest.approx(SUBCARRIERS * PORTS, rel=1e-4)
    with pytest.raises(st.InputError, match="must divide"):
        st.StaticModulator(PORTS, SUBCARRIERS, CP, columns=3)
