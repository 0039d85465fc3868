"""Tests of an operator that is not this library's: is it linear, and is its adjoint right?"""
