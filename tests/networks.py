"""Random reflecting stacks, and a direct solve of all their waves at once."""

import math

import torch

import simtorch as st


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))


def passive(ports, seed=0, reciprocal=False):
    s = normal(ports, ports, seed=seed)
    s = s + s.mT if reciprocal else s
    return 0.95 * s / torch.linalg.matrix_norm(s, 2)


def network(near, far, seed):
    """Not reciprocal, so that a wrong transpose shows."""
    return st.ScatteringHop(passive(near + far, seed), source=near, check=False)


def stack_of(kind, batch=()):
    def screen(size):
        return st.PhaseScreen(st.Grid(size, 1, 0.5), batch_shape=batch)

    def after(hop):
        return st.MetasurfaceLayer.after(hop, batch_shape=batch)

    parts = {
        "between": [screen(3), network(3, 4, 1), screen(4), network(4, 2, 2), screen(2)],
        "ends": [network(2, 4, 1), screen(4), network(4, 3, 2), screen(3), network(3, 5, 3)],
        "adjacent": [network(2, 3, 1), network(3, 4, 2), screen(4), screen(4), after(network(4, 3, 3))],
        "mixed": [network(2, 3, 1), after(st.LinearHop(normal(4, 3) / 4)), network(4, 3, 2), screen(3)],
        "nested": [
            st.MetasurfaceStack(network(2, 3, 1), screen(3)),
            st.MetasurfaceStack(st.MetasurfaceStack(after(network(3, 3, 2))), network(3, 2, 3)),
        ],
    }[kind]
    stack = st.MetasurfaceStack(*parts).double()
    stack.set_phases(math.pi * normal(*stack.phases().shape, seed=9).real)
    return stack


KINDS = ["between", "ends", "adjacent", "mixed", "nested"]


def blocks_of(stack):
    """Each hop and screen as (S-matrix, near ports, whether it is a screen)."""

    def one_way(matrix):
        near = matrix.shape[1]
        return torch.block_diag(matrix.mT, matrix).roll(near, 1), near

    for part in stack.parts():
        hop = getattr(part, "hop", part)
        if isinstance(hop, st.ScatteringHop):
            yield hop.s, hop.num_inputs, False
        else:
            yield *one_way(hop.matrix()), False
        if hop is not part:
            yield *one_way(torch.diag(torch.exp(1j * part.phase))), True


def solved(stack):
    """b = S·a and a = C·b + drive for every port. Returns the matrix, and the waves behind each screen."""
    blocks = list(blocks_of(stack))
    s = torch.block_diag(*(block for block, _, _ in blocks))
    joints, far_ports, start = torch.zeros_like(s), [], 0
    for block, near, _ in blocks:
        if far_ports:
            own = torch.arange(start, start + near)
            joints[own, far_ports[-1]] = joints[far_ports[-1], own] = 1
        far_ports.append(torch.arange(start + near, start + len(block)))
        start += len(block)
    waves = torch.linalg.solve(torch.eye(len(s)) - s @ joints, s[:, : blocks[0][1]])
    return waves[far_ports[-1]], [
        waves[far] for far, block in zip(far_ports, blocks, strict=True) if block[2]
    ]
