"""Worst cases over classes of problems, by running a method on stand-ins and solving a semidefinite programme."""
