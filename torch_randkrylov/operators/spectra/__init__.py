"""Power spectra of blurred images, and models fitted to them."""
