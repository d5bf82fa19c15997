"""Stages of falling γ, and the solvers that run within one."""
