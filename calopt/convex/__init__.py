"""Entropies, the constraint matrix, programs and their solvers. Arrays only: no pandas here."""
