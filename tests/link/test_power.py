import cases
import numpy as np
import pytest
import torch
from cases import PORTS, SUBCARRIERS, USERS
from scipy.optimize import minimize

from simtorch import Link, load_power, zero_forcing
from simtorch.link.power import fp_auxiliaries, kkt_loading, priced_loading, update_loading, water_filling
from simtorch.solvers.objectives.precoding import fp_surrogate


def setting(accounting, seed):
    link, precoder = cases.link(accounting, seed), cases.normal(SUBCARRIERS, PORTS, USERS, seed=seed + 5)
    return link.gains(precoder), cases.uniform(SUBCARRIERS, USERS, seed=seed)


def nats(gains, loading):
    return torch.log1p(gains.sinr(loading)).sum().item()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("curvature", [0.1, 30.0])
def test_the_power_step_meets_the_kkt_conditions(seed, curvature):
    a, b = cases.normal(4, 3, seed=seed).real * 3, curvature * (0.5 + cases.uniform(4, 3, seed=seed))
    cost = 0.2 + cases.uniform(4, 3, seed=seed + 1)
    rho = kkt_loading(a, b, cost)
    active = a > 0
    assert (rho[~active] == 0).all()
    multipliers = (a / (2 * rho.sqrt()) - b)[active] / cost[active]
    multiplier, slack = multipliers.mean(), 1 - (cost * rho).sum()
    torch.testing.assert_close(multipliers, multiplier.expand_as(multipliers), atol=1e-9, rtol=1e-9)
    assert multiplier > -1e-9
    assert slack > -1e-12
    assert abs(multiplier * slack) < 1e-9
    assert (slack > 0.1) == (curvature > 1)


@pytest.mark.parametrize("accounting", ["radiated", "injected"])
@pytest.mark.parametrize("seed", range(3))
def test_the_surrogate_is_the_papers_and_is_tight_only_at_the_closed_forms(accounting, seed):
    gains, loading = setting(accounting, seed)
    eta, y = fp_auxiliaries(gains, loading)
    assert fp_surrogate(gains, loading, eta, y) == pytest.approx(nats(gains, loading), rel=1e-12)

    eta, y = eta * (0.5 + cases.uniform(*eta.shape)), y * (1 + 0.3 * cases.normal(*y.shape))
    wanted, total = loading.sqrt() * gains.desired, gains.signal(loading) + gains.disturbance(loading)
    printed = (1 + eta).log() - eta - y.abs() ** 2 * total + 2 * (1 + eta).sqrt() * (y.conj() * wanted).real
    assert fp_surrogate(gains, loading, eta, y) == pytest.approx(printed.sum())
    assert printed.sum() < nats(gains, loading)


@pytest.mark.parametrize("step", [update_loading, priced_loading])
@pytest.mark.parametrize("accounting", ["radiated", "injected"])
@pytest.mark.parametrize("seed", range(4))
def test_no_power_step_lowers_the_rate(step, accounting, seed):
    gains, loading = setting(accounting, seed)
    rates = [nats(gains, loading)]
    for _ in range(15):
        loading = step(gains, loading)
        rates.append(nats(gains, loading))
    assert np.diff(rates).min() > -1e-10
    assert rates[-1] > rates[0]


@pytest.mark.parametrize("seed", range(3))
def test_without_interference_the_loadings_reach_scipys_optimum(seed):
    link = Link(cases.normal(SUBCARRIERS, USERS, PORTS, seed=seed), 2.0, 1.0)
    precoder = zero_forcing(link.channel) * (0.5 + cases.uniform(SUBCARRIERS, 1, USERS))
    gains = link.gains(precoder)
    strength = (gains.desired.abs().square() / gains.cost).flatten().numpy()
    best = minimize(
        lambda shares: -np.log1p(strength * shares).sum(),
        np.full(8, 1 / 8),
        bounds=[(0, 1)] * 8,
        constraints={"type": "eq", "fun": lambda shares: shares.sum() - 1},
        tol=1e-12,
    )
    assert nats(gains, water_filling(gains)) == pytest.approx(-best.fun, rel=1e-7)
    assert nats(gains, load_power(link, precoder)) == pytest.approx(-best.fun, rel=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_fp_beats_the_loadings_that_ignore_interference(seed):
    link, precoder = cases.link(seed=seed), cases.normal(SUBCARRIERS, PORTS, USERS, seed=seed + 5)
    fp, *others = (
        link.sum_rate(precoder, load_power(link, precoder, how)) for how in ("fp", "water_filling", "uniform")
    )
    assert fp > max(others)
