"""The ways in which an estimator is tried on a cell's replicates, from the quickest to the most careful.

Each attempt marks the replicates that it cannot vouch for, and only those go on to the next. The last attempts are the
estimator as a plain call has it. Which attempts there are depends on the cell alone, so a replicate's result does not
depend on the others. `choice.route_for` picks the route.
"""
