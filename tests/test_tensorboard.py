import copy
import io

import numpy as np
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugin_util import markdown_to_safe_html

import torch_randkrylov as rk
from tests.support import photograph
from torch_randkrylov.imaging.problems import add_noise
from torch_randkrylov.krylov.methods.projected import Projected


@pytest.fixture
def scene():
    x = photograph(size=32)
    A = rk.Blur(rk.gaussian_psf(1.5), x.shape)
    return A, add_noise(A(x), 0.02)[0], x


def events(folder):
    return EventAccumulator(str(folder), {"images": 0, "scalars": 0}).Reload()


def pixels(event):
    return np.asarray(Image.open(io.BytesIO(event.encoded_image_string)))[..., 0] / 255


def test_a_solve_is_recorded_step_by_step(scene, tmp_path):
    A, b, x = scene
    logger = rk.TensorBoardLogger(tmp_path, value_range=(0.2, 0.7))
    result = rk.solve(A, b, max_iter=12, tol=0, x_true=x, callback=logger, orthogonalize="sketched")
    log = events(tmp_path)
    for name in ("residual", "lam", "error"):
        found = log.Scalars(f"solve/{name}")
        assert [event.step for event in found] == list(range(1, 13))
        np.testing.assert_allclose(
            [e.value for e in found], getattr(result.history, name), rtol=1e-5
        )
    assert 1 < log.Scalars("solve/condition")[-1].value < 5
    assert [event.step for event in log.Images("solve/image")] == [5, 10, 12]
    wanted = ((result.x - 0.2) / 0.5).clamp(0, 1)
    np.testing.assert_allclose(pixels(log.Images("solve/image")[-1]), wanted, atol=1 / 250)
    assert log.Tensors("solve/stop_reason/text_summary")[0].tensor_proto.string_val == [
        b"max_iter: 1"
    ]


@pytest.mark.parametrize("exact", [True, False])
def test_the_sketchs_distortion_is_recorded_where_there_is_one(scene, tmp_path, exact):
    def log_of(name, **options):
        rk.solve(
            *scene[:2],
            max_iter=12,
            tol=0,
            callback=rk.TensorBoardLogger(tmp_path / name),
            **options,
        )
        return events(tmp_path / name)

    small, large = (log_of(f"{n}", method="rlsqr", exact=exact, sketch_size=n) for n in (120, 900))
    small, large = ([e.value for e in log.Scalars("solve/distortion")] for log in (small, large))
    assert len(small) == 12 and small == sorted(small) and 1 < large[-1] < 1.15 < small[-1]
    assert events(tmp_path / "120").Scalars("solve/sketched_steps")[0].value == 12
    assert "solve/distortion" not in log_of("default").Tags()["scalars"]


def test_training_is_recorded_at_the_global_step(scene, tmp_path):
    A, b, x = scene
    with rk.TensorBoardLogger(tmp_path, every=2, image_every=4) as logger:
        model = rk.PlugAndPlay(A, torch.relu, 1, [0.1, 0.3], max_iter=5, callback=logger)
        for logger.global_step in range(5):
            model(torch.stack([b, b]))
            logger.log_scalars({"loss": torch.tensor(logger.global_step / 2)})
            logger.log_images({"truth": x[None], "dim": x[None] / 2})
        assert copy.deepcopy(model)(b).shape == b.shape
    log = events(tmp_path)
    assert [(e.step, e.value) for e in log.Scalars("loss")] == [(0, 0), (2, 1), (4, 2)]
    assert [e.value for e in log.Scalars("solve_2/lam")] == pytest.approx([0.3] * 3)
    assert [e.value for e in log.Scalars("solve/steps")] == [5] * 3
    np.testing.assert_allclose(
        pixels(log.Images("dim")[1]), pixels(log.Images("truth")[0]) / 2, atol=0.01
    )


def test_a_logger_that_is_off_computes_and_writes_nothing(scene, tmp_path, monkeypatch):
    solves, solve = [], Projected.solve
    monkeypatch.setattr(Projected, "solve", lambda *args: solves.append(1) or solve(*args))
    rk.solve(
        *scene[:2],
        tol=0,
        max_iter=20,
        callback=rk.TensorBoardLogger(tmp_path / "log", enabled=False),
    )
    assert len(solves) == 1 and not (tmp_path / "log").exists()


def test_user_text_stays_text(tmp_path):
    with rk.TensorBoardLogger(tmp_path) as logger:
        logger.log_text("input", "<b>a</b>\n\n![x](y.png) **c**\r# d")
    stored = events(tmp_path).Tensors("solve/input/text_summary")[0].tensor_proto.string_val[0]
    html = markdown_to_safe_html(stored)
    assert "&lt;b&gt;a" in html and "**c**" in html and "<img" not in html and "<h1" not in html


def test_an_infinite_pixel_sets_no_range(tmp_path):
    x = 3 * photograph(size=32)
    with rk.TensorBoardLogger(tmp_path) as logger:
        logger.log_images({"overflow": torch.where(x == x.min(), torch.inf, x)[None]})
        logger.log_images({"later": x[None]})
    assert pixels(events(tmp_path).Images("later")[0]).max() == pytest.approx(0.8, abs=0.01)
