"""Small seeded models for the tests of the layers."""

import math

import torch
from literal import HALF, WAVELENGTH

from simtorch.nn.build import StackSpec
from simtorch.nn.layer import MetasurfaceLayer
from simtorch.nn.modulators.sim2 import SIM2, ShiftModulator
from simtorch.nn.modulators.static import StaticModulator
from simtorch.nn.sim1 import SIM1
from simtorch.nn.stack import MetasurfaceStack
from simtorch.nn.transmitter import Transmitter
from simtorch.optics.cells import Codebook, UnitCell
from simtorch.optics.grid import Grid

USERS, PORTS, SUBCARRIERS, CP = 2, 3, 4, 2
MEASURED = UnitCell(codebook=Codebook((3.0, -0.2, 1.1, 4.9), (0.9, 0.8, 0.95, 0.7)))


def noise(*shape, seed=0, dtype=torch.complex128):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def scrambled(model, seed=0):
    generator = torch.Generator().manual_seed(seed)
    with torch.no_grad():
        for phase in model.parameters():
            phase.copy_(math.tau * torch.rand(phase.shape, generator=generator, dtype=torch.float32))
    return model


def stack(planes=((3, 2), (2, 2), (3, 1)), gap=HALF, seed=0, **options):
    grids = [Grid(*plane, HALF) for plane in planes]
    layers = [MetasurfaceLayer(*grids[i : i + 2], gap, WAVELENGTH, **options) for i in range(len(grids) - 1)]
    return scrambled(MetasurfaceStack(*layers), seed)


def sim1(bits=None, num_realizations=None):
    spec = StackSpec(layers=3, width=4, bits=bits)
    return scrambled(SIM1(USERS, PORTS, SUBCARRIERS, spec, num_realizations=num_realizations))


def modulator(kind=SIM2, bits=None, subcarriers=SUBCARRIERS):
    model = scrambled(kind(PORTS, subcarriers, CP, StackSpec(layers=3, width=3, bits=bits)), 1)
    model.set_beta(noise(len(model.phases()), PORTS, dtype=torch.complex64))
    return model


def transmitter(kind=SIM2, bits=None, num_realizations=None):
    return Transmitter(sim1(bits, num_realizations), modulator(kind, bits))


# Each kind of module: how to build it for some bits, and the shape of one input.
MODELS = {
    "layer": (lambda bits: stack(bits=bits)[0], (6,)),
    "dense": (lambda bits: stack(bits=bits), (6,)),
    "fft": (lambda bits: stack(bits=bits, method="fft"), (6,)),
    "measured": (lambda bits: stack(cell=MEASURED), (6,)),
    "sim1": (sim1, (SUBCARRIERS, USERS)),
    "sim2": (lambda bits: modulator(SIM2, bits), (SUBCARRIERS, PORTS)),
    "shift": (lambda bits: modulator(ShiftModulator, bits), (SUBCARRIERS, PORTS)),
    "static": (lambda bits: modulator(StaticModulator, bits), (SUBCARRIERS, PORTS)),
    "transmitter": (lambda bits: transmitter(SIM2, bits), (SUBCARRIERS, USERS)),
}
