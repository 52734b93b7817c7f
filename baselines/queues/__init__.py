"""Solvers and schedulers for queues with deadlines."""
