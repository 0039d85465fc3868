"""The automatic rule: a model of signal and noise, fitted to the data."""
