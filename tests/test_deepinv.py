import deepinv
import pytest
import torch

import torch_randkrylov as rk
from tests.support import distance, photograph, randn
from torch_randkrylov.deepinv import KrylovFidelity, KrylovReconstructor

SHAPE = (1, 32, 32)
PSF = rk.gaussian_psf(1.2)[None, None]


def noisy_blur():
    return deepinv.physics.BlurFFT(SHAPE, PSF, noise_model=deepinv.physics.GaussianNoise(0.02))


PHYSICS = {
    "fft": noisy_blur,
    "valid": lambda: deepinv.physics.Blur(PSF, padding="valid"),
    "one filter each": lambda: deepinv.physics.Blur(
        torch.cat([PSF, PSF.square() * 9]), padding="reflect"
    ),
    "inpainting": lambda: deepinv.physics.Inpainting(SHAPE, mask=(randn(*SHAPE) > 0).float()),
    "downsampling": lambda: deepinv.physics.Downsampling(SHAPE, "gaussian", 2),
    "tomography": lambda: deepinv.physics.Tomography(12, 32, normalize=True),
}


@pytest.mark.parametrize("name", PHYSICS)
def test_physics_solve_their_own_normal_equations(name):
    physics, x = PHYSICS[name](), randn(2, *SHAPE).float()
    y = physics.A(x)
    assert distance(rk.as_operator(physics, in_shape=SHAPE)(x), y) < 1e-6
    found = rk.solve(physics, y, lam=0.3).x
    assert distance(physics.A_adjoint(y - physics.A(found)), 0.09 * found) < 1e-3


def test_shapes_are_read_from_physics_that_state_them():
    assert rk.as_operator(noisy_blur()).out_shape == SHAPE
    with pytest.raises(ValueError, match="in_shape"):
        rk.as_operator(PHYSICS["valid"]())
    with pytest.raises(TypeError, match="not linear"):
        rk.as_operator(deepinv.physics.Haze())


@pytest.mark.parametrize("method", ["lsqr", "lsmr"])
@pytest.mark.parametrize(
    "gamma", [4.0, torch.tensor([0.5, 20.0]), torch.tensor([0.5, 20.0]).view(2, 1, 1, 1)]
)
def test_prox_and_its_gradients_equal_the_closed_form(gamma, method):
    gamma = torch.as_tensor(gamma).requires_grad_()
    x, y = (randn(2, *SHAPE, seed=seed).float().requires_grad_() for seed in (0, 1))
    ours = KrylovFidelity(sigma=0.7, method=method, max_iter=99).prox(
        x, y, noisy_blur(), gamma=gamma
    )
    theirs = deepinv.optim.L2(sigma=0.7).prox(x, y, noisy_blur(), gamma=gamma.reshape(-1, 1, 1, 1))
    found, wanted = (
        [u, *torch.autograd.grad(u.square().sum(), [x, y, gamma])] for u in (ours, theirs)
    )
    assert max(map(distance, found, wanted)) < 1e-3


def test_gradient_reaches_a_filter_inside_physics():
    psf, y = PSF.double().requires_grad_(), randn(1, *SHAPE)
    operators = deepinv.physics.Blur(psf, padding="circular"), rk.Blur(psf[0, 0], SHAPE, "circular")
    losses = [rk.solve(A, y, lam=0.3, max_iter=8).x.square().sum() for A in operators]
    assert distance(*(torch.autograd.grad(loss, psf)[0] for loss in losses)) < 1e-8


def test_reconstructor_chooses_lam():
    x, physics = photograph(size=32)[None, None], noisy_blur()
    y = physics.A(x) + 0.02 * randn(1, *SHAPE).float()
    best = rk.solve(physics, y, lam=rk.Optimal(x)).x
    assert distance(KrylovReconstructor()(y, physics), x) < 1.1 * distance(best, x)


def test_stacked_physics_are_one_operator():
    physics = deepinv.physics.stack(noisy_blur(), deepinv.physics.Inpainting(SHAPE, 0.5))
    x, z = (randn(2, *SHAPE, seed=seed).float() for seed in (0, 1))
    y = physics.A(x)
    found = KrylovFidelity(max_iter=99).prox(z, y, physics, gamma=4.0)
    assert distance(4 * physics.A_adjoint(y - physics.A(found)), found - z) < 1e-3
