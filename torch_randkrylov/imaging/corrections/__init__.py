"""From a scanner's readings to sinograms that fit the model.

Arrays here are ``(slices, angles, detectors)``, on the host.
"""
