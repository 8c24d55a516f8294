from skspatial_bayes._inference.exploring import explore, scout_of
from skspatial_bayes._inference.search_space import SearchSpace


def choose_form(evidence, pilot, choices, on_pass):
    scout = scout_of(pilot)
    space = SearchSpace(choices[0], scout.rows)
    return 0, space, explore(space, scout, pilot, on_pass)
