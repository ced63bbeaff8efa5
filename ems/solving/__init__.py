"""From a cvxpy statement to a solution, with cvxpy used only once.

`compiler.Compiler` turns a statement and its figures into a numeric `problem.Problem`.
`solver.Solver` solves that again and again as prices change.
"""
