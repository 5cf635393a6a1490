"""A solver's figure is that of the model's own forward pass, or the model is refused before any work."""

import copy
import io
import math
import warnings

import cases
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize, prune
from torch.testing import assert_close

import simtorch as st
from simtorch.cli.main import main

QUICK = st.Recipe(steps=60, rounding=st.Rounding(stages=3, refits=0), annealing=4, sweeps=2)
ENDLESS = st.Recipe(steps=10**8)
ROW, TARGET = st.Grid(3, 1, 0.005), cases.normal(3, 3)


def layer(kind=st.MetasurfaceLayer, bits=4, **options):
    return kind(ROW, ROW, 0.005, 0.01, bits, **options).double()


def real_nmse_db(stack, result):
    realised = result.gains[:, None] * stack(torch.eye(3, dtype=torch.complex128)).mT.detach()
    return 20 * math.log10((realised - TARGET).norm() / TARGET.norm())


class Masked(st.MetasurfaceLayer):
    def forward(self, field, phase=None):
        return super().forward(field, phase) * torch.tensor([1, 0.5, 1])


class Saturating(st.MetasurfaceLayer):
    def forward(self, field, phase=None):
        field = super().forward(field, phase)
        return field / field.abs().clamp(min=30) * 30


class Mirrored(st.MetasurfaceLayer):
    def forward(self, field, phase=None):
        return super().forward(field, -self.phase)


class Residual(st.MetasurfaceStack):
    def forward(self, field, phases=None):
        return field + super().forward(field, phases)


class Inconsistent(st.Hop):
    def matrix(self):
        return TARGET

    def transposed(self, rows):
        return rows @ TARGET.conj()

    def forward(self, field):
        return field @ TARGET.mT


class Uneven(st.MetasurfaceLayer):
    def transmission(self, phase=None, *, quantize=True):
        return super().transmission(phase, quantize=quantize) * torch.tensor([1, 1j, 1])


def changed(change):
    change(one := layer())
    return [layer(), one]


def tied():
    first, second = layer(), layer()
    second.phase = first.phase
    return [first, second]


MISFITS = {
    "masked": (lambda: [layer(), layer(Masked)], "forward pass of Masked"),
    "saturating": (lambda: [layer(), layer(Saturating)], "forward pass of Saturating"),
    "mirrored": (lambda: [layer(), layer(Mirrored)], "forward pass of Mirrored"),
    "residual": (lambda: [layer(), Residual(layer())], "forward pass of Residual"),
    "hop": (lambda: [layer(), Inconsistent(3, 3)], "forward pass of Inconsistent"),
    "hook": (
        lambda: changed(lambda one: one.register_forward_hook(lambda *call: 2 * call[2])),
        "forward pass",
    ),
    "uneven": (lambda: [layer(), layer(Uneven)], "override only response"),
    "twice": (lambda: [layer()] * 2, "used twice"),
    "tied": (tied, "used twice"),
    "parametrised": (
        lambda: changed(lambda one: parametrize.register_parametrization(one, "phase", nn.Tanh())),
        "parametrised",
    ),
    "pruned": (lambda: changed(lambda one: prune.identity(one, "phase")), "pruned"),
    "frozen": (lambda: [layer().requires_grad_(False)], "every layer is frozen"),
    "batches": (lambda: [layer(), layer(batch_shape=(2,))], "batch shapes"),
    "precisions": (lambda: [layer(), layer().float()], "mixes layers"),
    "nonlinear": (lambda: [layer(), nn.Tanh()], "Tanh"),
}
SOLVERS = {
    "fit": lambda stack: st.fit_operator(stack, TARGET, recipe=ENDLESS),
    "optimize": lambda stack: st.optimize(stack, lambda matrix: matrix.abs().sum((-2, -1)), recipe=ENDLESS),
    "precoder": lambda stack: st.PrecoderSolver(stack, recipe=ENDLESS).solve(
        st.Link.narrowband(TARGET, 1, 1)
    ),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", MISFITS)
def test_a_stack_that_would_be_misreported_is_refused_at_once(name, solver):
    stack = st.MetasurfaceStack(*MISFITS[name][0]())
    with pytest.raises(st.InputError, match=MISFITS[name][1]):
        SOLVERS[solver](stack)
    assert not any(parameter.any() for parameter in stack.parameters())


def test_a_matrix_or_a_setting_that_would_be_wrong_is_refused():
    with pytest.raises(st.InputError, match="Masked"):
        st.MetasurfaceStack(layer(Masked)).matrix()
    with pytest.raises(st.InputError, match="Masked"):
        st.Device(st.MetasurfaceStack(layer(Masked)), st.Impairments(phase_noise=0.1))
    for name, cause in ("tied", "share one phase"), ("parametrised", "parametrised"):
        with pytest.raises(st.InputError, match=cause):
            st.MetasurfaceStack(*MISFITS[name][0]()).set_phases(torch.arange(6.0))
    field, inner = cases.normal(3), layer()
    assert_close(st.MetasurfaceStack(Residual(inner))(field), field + inner(field))


class Watched(st.MetasurfaceLayer):
    def forward(self, field):
        self.seen = field
        return super().forward(field)


class Bent(st.MetasurfaceLayer):
    def response(self, phase):
        return torch.polar(0.8 + 0.2 * phase.cos(), phase + 0.4 * phase.sin())


@pytest.mark.parametrize("bits", [None, 3])
@pytest.mark.parametrize("kind", [Watched, Bent])
def test_a_harmless_override_is_designed_for(kind, bits):
    stack = st.MetasurfaceStack(layer(bits=bits), layer(kind, bits), layer(bits=bits), layer(kind, bits))
    result = st.fit_operator(stack, TARGET, "row", recipe=QUICK)
    assert result.nmse_db == pytest.approx(real_nmse_db(stack, result))
    assert result.nmse_db < -3


@pytest.mark.parametrize("recipe", [QUICK, st.PaperRecipe(rounds=5)], ids=["ours", "paper"])
@pytest.mark.parametrize("frozen", [0, 1, 2])
def test_frozen_layers_are_left_alone_and_designed_around(frozen, recipe):
    stack = st.MetasurfaceStack(layer(), layer(), layer())
    stack.set_phases(start := cases.random_phases(stack))
    stack[frozen].requires_grad_(False)
    result = st.fit_operator(stack, TARGET, recipe=recipe)
    assert [torch.equal(one.phase, old) for one, old in zip(stack, start.split(3), strict=True)] == [
        index == frozen for index in range(3)
    ]
    assert result.nmse_db == pytest.approx(real_nmse_db(stack, result))


def test_every_other_solver_leaves_frozen_layers_alone():
    sim1, sim2, sizes = cases.sim1(4), cases.sim2(), st.Impairments(phase_noise=0.1)
    frozen = [sim1.stack[1], *(slot[1] for slot in sim2)]
    before = [one.requires_grad_(False).phase.clone() for one in frozen]
    st.PrecoderSolver(sim1, recipe=QUICK).solve(cases.link())
    st.harden_precoder(sim1, cases.link(), sizes, effort=st.Hardening(steps=3))
    st.fit_modulator(sim2, recipe=QUICK)
    st.harden_modulator(sim2, sizes, effort=st.Hardening(steps=3))
    assert_close([one.phase for one in frozen], before, atol=0, rtol=0)
    sim2[0][0].requires_grad_(False)
    with pytest.raises(st.InputError, match="only some"):
        st.fit_modulator(sim2)


@pytest.mark.parametrize(
    "sizes",
    [
        {"phase_noise": 0.5, "stuck_fraction": 0.3, "gap_error": 5e-4},
        {"mutual_coupling": 0.3},
        {"reflection": 0.4},
    ],
    ids=str,
)
def test_a_fit_under_a_device_is_for_that_device(sizes):
    stack = cases.stack(4, sizes=(3, 9, 9, 9, 3))
    nominal = st.fit_operator(stack, TARGET, recipe=QUICK)
    with st.Device(stack, st.Impairments(**sizes)):
        ignored = real_nmse_db(stack, nominal)
        result = st.fit_operator(stack, TARGET, recipe=QUICK)
        assert result.nmse_db == pytest.approx(real_nmse_db(stack, result))
        assert result.nmse_db < ignored - 4
        if "reflection" in sizes:
            with pytest.raises(st.InputError, match="reflections"):
                st.fit_operator(stack, TARGET, recipe=st.PaperRecipe(rounds=10**8))


def test_a_shift_modulator_with_a_dip_is_scored_on_every_slot_and_warned_of():
    spec = st.StackSpec(layers=5, width=6, cell=st.UnitCell(min_amplitude=0.5))
    modulator, ideal = st.ShiftModulator(2, 4, 1, spec), st.ideal_operator(2, 4)
    with pytest.warns(UserWarning, match="leaves ICI"):
        result = st.fit_modulator(modulator, recipe=st.Recipe(steps=200))
    error = (modulator.operator()[1:].detach() - ideal).norm() / ideal.norm()
    assert result.nmse_db == pytest.approx(20 * math.log10(error), abs=0.01)


def test_a_device_acts_in_every_with_and_through_a_parent_and_not_on_a_copy():
    inner, last, field = cases.stack(sizes=(3, 4, 3)), layer(), cases.normal(3)
    parent, nominal = st.MetasurfaceStack(inner, last), inner.matrix()
    device = st.Device(inner, st.Impairments(phase_noise=0.3, reflection=0.2))
    with device:
        faulty, twin = inner.matrix(), copy.deepcopy(inner)
        with device:
            both = copy.deepcopy((inner, device))
        torch.save(inner, file := io.BytesIO())
        assert torch.equal(inner.matrix(), faulty)
        assert_close(parent(field), last(faulty @ field))
        assert_close(parent.matrix(), last(faulty.mT).mT)
        with pytest.raises(st.InputError, match="already"):
            st.Device(parent, st.Impairments())
    assert not torch.allclose(faulty, nominal)
    with device:
        assert torch.equal(inner.matrix(), faulty)
    for stack in inner, twin, torch.load(io.BytesIO(file.getvalue()), weights_only=False):
        assert torch.equal(stack.matrix(), nominal)
    assert torch.equal(both[0].matrix(), faulty)
    both[1].detach()
    assert torch.equal(both[0].matrix(), nominal)
    with st.Device(parent, st.Impairments()), device, pytest.raises(st.InputError, match="within it"):
        parent(field)


def test_an_impairment_that_a_hop_cannot_model_is_refused():
    stack = st.MetasurfaceStack(st.MetasurfaceLayer.after(st.LinearHop(TARGET))).double()
    for sizes, cause in ({"misalignment": 1e-4}, "LinearHop"), ({"mutual_coupling": 0.1}, "positions"):
        with pytest.raises(st.InputError, match=cause):
            st.Device(stack, st.Impairments(**sizes))
    with pytest.raises(st.InputError, match="dispersion"):
        st.wideband_matrix(stack, [1e6])
    assert stack.errors is None


class Lossy(st.IdealModulator):
    def forward(self, signals):
        return 0.5 * super().forward(signals + 0.3 * signals.roll(1, -2))


class Clipping(st.IdealModulator):
    def forward(self, signals):
        return super().forward(signals).sgn()


def test_a_modulator_of_an_unknown_class_is_scored_as_it_behaves():
    sizes = cases.PORTS, cases.SUBCARRIERS, cases.CP
    transmitter = st.Transmitter(cases.sim1(), Lossy(*sizes)).double()
    channel = st.frequency_response(cases.normal(2, cases.USERS, cases.PORTS), cases.SUBCARRIERS)
    link = st.Link(channel, 2.0, 0.05, cases.CP, coupling=transmitter.sim2.coupling())
    rate = st.PrecoderSolver(transmitter.sim1, recipe=QUICK).solve(link)
    simulated = st.simulate(transmitter, channel, 0.05)
    assert_close(simulated.sum_rate, rate)
    assert_close(st.link_budget(transmitter)[-1].power, simulated.radiated_power)
    with pytest.raises(st.InputError, match="linear"):
        st.link_budget(st.Transmitter(cases.sim1(), Clipping(*sizes)))


@pytest.mark.parametrize(
    "words",
    [
        "robust=phase_noise sim1=zf_fitted sim2=ideal",
        "robust=csi_error sim1=wmmse",
        "robust=custom robust.settling=0.1 sim2=ideal",
    ],
)
def test_robust_training_that_would_not_happen_is_refused(words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["run", *words.split()]) == 2
    assert "would be ignored" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("plane", "wavelength", "cause"),
    [
        (st.Grid(1, 3, 0.005), 0.01, "3×1 and 1×3"),
        (st.Grid(3, 1, 0.004), 0.01, "pitches"),
        (ROW, 0.011, "wavelength"),
    ],
)
def test_planes_that_only_their_sizes_let_join_draw_a_warning(plane, wavelength, cause):
    with pytest.warns(UserWarning, match=cause) as caught:
        stack = st.MetasurfaceStack(layer(), st.Diffraction(plane, ROW, 0.005, wavelength).double())
    assert caught[0].filename == __file__
    assert stack.matrix().shape == (3, 3)
    with warnings.catch_warnings(action="error"):
        st.MetasurfaceStack(layer(), st.LinearHop(TARGET), st.PhaseScreen(ROW), layer())
