import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import torch_randkrylov as rk
from tests.support import distance, photograph

pytestmark = pytest.mark.slow

IMAGE = np.rint(4e4 * photograph(size=48).numpy()[:40] + 100)
PSF = rk.motion_psf(5, 30).numpy()
CARDS = {"OBJECT": "M 31", "CRPIX1": 20.5, "BUNIT": "electron"}
OPTIONS = "--psf psf.fits --lam 0.1"


@pytest.fixture
def wanted(cli):
    fits.writeto("psf.fits", PSF)
    np.save("plain.npy", IMAGE)
    np.save("psf.npy", PSF)
    cli("deblur plain.npy --psf psf.npy --lam 0.1 -o wanted.npy")
    return np.load("wanted.npy")


@pytest.mark.parametrize("name", ["in.fits", "in.FIT", "in.fits.gz"])
@pytest.mark.parametrize("dtype, shape", [("u2", (40, 48)), ("f8", (1, 1, 40, 48))])
def test_values_axes_and_header_carry_over(cli, wanted, name, dtype, shape):
    fits.writeto(name, IMAGE.astype(dtype).reshape(shape), fits.Header(CARDS), checksum=True)
    cli(f"deblur {name} {OPTIONS} -o out/")
    (output,) = Path("out").iterdir()
    with fits.open(output, checksum=True) as (unit,):
        assert (
            output.stem == "in" and unit.shape == shape and distance(unit.data * 1.0, wanted) < 1e-6
        )
        assert {key: unit.header[key] for key in CARDS} == CARDS
        assert "randkrylov" in str(unit.header["HISTORY"]) and "CHECKSUM" not in unit.header


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_an_extension_keeps_both_headers(cli, wanted, kind):
    primary = fits.PrimaryHDU(header=fits.Header({"TELESCOP": "HST"}))
    science = kind(IMAGE.astype("i4"), fits.Header(CARDS), name="SCI")
    fits.HDUList([primary, fits.ImageHDU(2 * IMAGE, name="ERR"), science]).writeto("in.fits")
    assert "took image 2" in cli(f"deblur in.fits {OPTIONS} -o out.fits").err
    assert fits.getval("out.fits", "TELESCOP") == "HST"
    assert fits.getval("out.fits", "OBJECT", "SCI") == "M 31"
    assert distance(fits.getdata("out.fits", "SCI") * 1.0, wanted) < 1e-6
    cli(f"deblur in.fits --data-var err {OPTIONS} -o out.npy")
    assert distance(np.load("out.npy"), 2 * wanted) < 1e-6
    cli.fails(f"deblur in.fits --data-var DQ {OPTIONS} -o o.npy", "1 (ERR), 2 (SCI)")


def test_blank_pixels_get_no_weight_and_stay_blank(cli, wanted):
    holed = IMAGE.copy()
    holed[3, 5] = np.nan
    fits.writeto("in.fits", holed)
    assert "1 blank" in cli(f"deblur in.fits {OPTIONS} -o out.fits").err
    cli(f"deblur in.fits {OPTIONS} -o out.npy")
    assert np.array_equal(np.isnan(fits.getdata("out.fits")), np.isnan(holed))
    assert distance(np.load("out.npy"), wanted) < 0.01


def test_bad_files_and_a_missing_extra(cli, wanted, monkeypatch):
    fits.writeto("in.fits", IMAGE)
    Path("cut.fits").write_bytes(Path("in.fits").read_bytes()[:5000])
    fits.BinTableHDU.from_columns([fits.Column("a", "E", array=[1.0])]).writeto("table.fits")
    cli.fails(f"deblur cut.fits {OPTIONS} -o o.fits", "truncated")
    cli.fails(f"deblur table.fits {OPTIONS} -o o.fits", "has no image")
    monkeypatch.setitem(sys.modules, "astropy.io", None)
    cli.fails("deblur in.fits --psf gaussian:1 -o o.npy", "pip install astropy")
    cli.fails("deblur plain.npy --psf gaussian:1 -o o.fits", "pip install astropy")
