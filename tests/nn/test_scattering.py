"""Scattering networks as hops, against a direct solve and scikit-rf."""

import copy
import io
import warnings

import numpy as np
import pytest
import torch
from networks import KINDS, blocks_of, normal, passive, solved, stack_of
from torch.testing import assert_close

import simtorch as st
from simtorch.values import describe, rebuild

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("kind", KINDS)
def test_matrix_forward_fields_and_gradient_match_a_direct_solve(kind):
    stack = stack_of(kind)
    matrix, behind = solved(stack)
    field = normal(6, matrix.shape[1])
    assert_close(stack.matrix(), matrix)
    assert_close(stack(field), field @ matrix.mT)
    assert_close(stack.fields(field), [field @ waves.mT for waves in behind])
    slopes = [
        torch.autograd.grad(each.real.sum(), [*stack.parameters()]) for each in (stack.matrix(), matrix)
    ]
    assert_close(*slopes)


@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_is_its_entries(kind):
    batch, one = stack_of(kind, (2, 3)), stack_of(kind)
    one.set_phases(batch.phases()[1, 2])
    matrix, behind = solved(one)
    field = normal(matrix.shape[1])
    assert_close(batch.matrix()[1, 2], matrix)
    assert_close([each[1, 2] for each in batch.fields(field)], [waves @ field for waves in behind])


@pytest.mark.parametrize("kind", KINDS)
def test_the_matrix_matches_scikit_rf(kind):
    skrf = pytest.importorskip("skrf")
    stack = stack_of(kind)
    blocks = [(s.detach().numpy()[None], near) for s, near, _ in blocks_of(stack)]
    whole, inputs = blocks[0]
    for s, near in blocks[1:]:
        whole = skrf.network.connect_s(whole, inputs, s, 0)
        for left in range(near - 1, 0, -1):
            whole = skrf.network.innerconnect_s(whole, inputs, inputs + left)
    assert_close(stack.matrix(), torch.tensor(whole[0, inputs:, :inputs]))


def test_a_gradient_reaches_s_and_the_hop_follows_its_updates():
    def build(s):
        hop = st.ScatteringHop(s, check=False)
        return st.MetasurfaceStack(hop, st.PhaseScreen(st.Grid(2, 1, 0.5)), hop).double()

    s = torch.nn.Parameter(passive(4))
    assert torch.autograd.gradcheck(lambda s: build(s).matrix(), [s])
    stack = build(s)
    s.detach().mul_(0.5)
    expected = build(s.detach()).matrix()
    copies = [copy.deepcopy(stack), rebuild(describe(stack)).double(), build(passive(4, 1))]
    copies[2].load_state_dict(stack.state_dict())
    for each in [stack, *copies]:
        assert_close(each.matrix(), expected)
    with pytest.raises(st.InputError, match="restore that tensor"):
        stack.load_state_dict(build(passive(4, 1)).state_dict())


def test_a_stack_is_stored_as_plain_data():
    grid = st.Grid(2, 1, 0.5)
    hop = st.ScatteringHop(passive(5).numpy(), target=grid, convention="engineering", check=False)
    stack, file = st.MetasurfaceStack(hop, st.PhaseScreen(grid)), io.BytesIO()
    torch.save(describe(stack), file)
    loaded = rebuild(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert (loaded[0].num_inputs, loaded[0].target, loaded.convention) == (3, grid, "engineering")
    assert loaded.matrix().dtype == torch.complex64
    assert torch.equal(loaded.double()[0].s, passive(5))


def test_unphysical_networks_warn():
    with pytest.warns(UserWarning, match="not passive") as caught:
        st.ScatteringHop(1.1 * passive(4, reciprocal=True))
    assert [each.filename for each in caught] == [__file__]
    with pytest.warns(UserWarning, match="not reciprocal"):
        st.ScatteringHop([[0, 0], [1, 0]])
    st.ScatteringHop(np.zeros((2, 2)))


def test_a_devices_faces_need_no_singular_values(monkeypatch):
    stack = st.MetasurfaceStack(st.PhaseScreen(st.Grid(3, 3, 0.5)))
    monkeypatch.delattr(torch.linalg, "matrix_norm")
    with st.Device(stack, st.Impairments(reflection=0.6, mutual_coupling=0.1)):
        assert_close(torch.linalg.svdvals(stack.matrix()), torch.full((9,), 0.8))


def test_a_network_warns_of_an_unstated_convention():
    grid = st.Grid(2, 1, 0.5)
    hop = st.ScatteringHop.from_impedance(50 * np.eye(4))
    with pytest.warns(UserWarning, match="unstated sign convention"):
        st.MetasurfaceStack(st.MetasurfaceLayer(grid, grid, 1.0, 1.0), hop)


@pytest.mark.parametrize(
    ("s", "options", "message"),
    [
        (np.zeros((3, 3)), {}, "no halves"),
        (np.zeros((2, 4, 4)), {}, "one frequency"),
        (np.zeros((4, 4)), {"source": 4}, "the network has 4"),
        (np.zeros((4, 4)), {"source": 1, "target": st.Grid(2, 1, 1.0)}, "need 3"),
        (np.zeros((4, 4)), {"source": 0}, "source"),
        (np.zeros((4, 4)), {"convention": "rf"}, "convention"),
        (np.full((2, 2), np.nan), {}, "NaN"),
    ],
)
def test_bad_networks_are_refused(s, options, message):
    with pytest.raises(st.InputError, match=message):
        st.ScatteringHop(s, **options)


def test_impedances_match_scikit_rf():
    skrf = pytest.importorskip("skrf")
    z, ohms = 30 * passive(3, reciprocal=True).numpy() + 60 * np.eye(3), np.array([50, 75, 10.0])
    hop = st.ScatteringHop.from_impedance(z, ohms, source=1)
    assert_close(hop.s.numpy(), skrf.network.z2s(z[None], ohms[None])[0])
    with pytest.raises(st.InputError, match="reference"):
        st.ScatteringHop.from_impedance(z, -50, source=1)


@pytest.mark.parametrize(
    ("ohms", "definition"),
    [(50, "power"), (75, "power"), ([20, 50, 377, 75], "power")]
    + [(60 + 20j, definition) for definition in ("power", "pseudo", "traveling")],
)
def test_a_file_gives_the_same_hop_at_any_reference(tmp_path, ohms, definition):
    skrf = pytest.importorskip("skrf")
    s = torch.stack([passive(4, seed) for seed in range(3)]).numpy()
    with warnings.catch_warnings(action="ignore"):
        written = skrf.Network(f=[27, 28, 29], f_unit="GHz", s=s, z0=50, s_def=definition, name="gap")
        written.renormalize(ohms)
        written.write_touchstone(dir=tmp_path, write_z0=ohms not in (50, 75))
    hop = st.ScatteringHop.from_touchstone(tmp_path / "gap.s4p", 28e9, check=False)
    assert_close(hop.s.numpy(), s[1])
    assert hop.convention == "engineering"


def test_a_files_own_reference_and_frequencies(tmp_path):
    pytest.importorskip("skrf")
    path = tmp_path / "gap.s2p"
    path.write_text("# GHz S RI R 377\n28 0.1 0 0 0.5 0 0.5 0.2 0\n29 0 0 1 0 1 0 0 0\n")
    hop = st.ScatteringHop.from_touchstone(path, 28e9, reference=None)
    assert_close(hop.s.numpy(), np.array([[0.1, 0.5j], [0.5j, 0.2]]))
    # A wire has no impedance matrix, and is a wire at any reference.
    assert st.ScatteringHop.from_touchstone(path, 29e9).matrix().item() == pytest.approx(1, abs=1e-6)
    for frequency, message in [(None, "choose one"), (28, "nearest is 2.8e"), (28.4e9, "gap.s2p.*nearest")]:
        with pytest.raises(st.InputError, match=message):
            st.ScatteringHop.from_touchstone(path, frequency)
