"""The market model: its equations, its settings, and what is read from its solution.

Start with `equations.py`, which writes out the paper's program and says where each equation is.
`formulations.py` lists the equations of each market, `links.py` adds ramps and stores, and
`compiled.py` turns a model into the arrays that a solver takes.
"""
