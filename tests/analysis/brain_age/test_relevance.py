import numpy as np
import pytest

from eegcohort.brain_age.network import activations, initial_weights, input_relevance, layers, network_output
from eegcohort.brain_age.regressions import fit_network

RNG = np.random.default_rng(0)
X = RNG.normal(size=(20, 6))
WEIGHTS = 2 * initial_weights(6, RNG)


def unit_by_unit(weights, row):
    """The rule as written: the inputs' relevance, and what the biases took."""
    *inputs, relevance = (values[0] for values in activations(weights, row[None]))
    taken = 0.0
    for layer, values in zip(layers(weights, len(row))[::-1], inputs[::-1], strict=True):
        handed = np.zeros(len(layer))
        for unit, contributions in enumerate(np.append(values, 1) * layer.T):
            sides = [side for side in (contributions.clip(min=0), contributions.clip(max=0)) if side.any()]
            handed += sum(relevance[unit] / len(sides) * side / side.sum() for side in sides)
        relevance, taken = handed[:-1], taken + handed[-1]
    return relevance, taken


def test_relevance_and_the_share_of_the_biases_add_up_to_the_output():
    for row, ours, output in zip(X, input_relevance(WEIGHTS, X), network_output(WEIGHTS, X), strict=True):
        expected, taken = unit_by_unit(WEIGHTS, row)
        assert ours == pytest.approx(expected)
        assert ours.sum() + taken == pytest.approx(output)


def test_without_biases_relevance_is_conserved():
    weights = WEIGHTS.copy()
    for layer in layers(weights, 6):
        layer[-1] = 0
    assert input_relevance(weights, X).sum(axis=1) == pytest.approx(network_output(weights, X))


def test_the_inputs_that_carry_age_are_the_most_relevant():
    rng = np.random.default_rng(1)
    z = rng.normal(size=(300, 20))
    network = fit_network(z, 40 + 10 * z[:, 3] - 10 * z[:, 11] + rng.normal(size=300), rng)
    relevance = np.abs(input_relevance(network.weights[0], z)).mean(axis=0)
    assert set(np.argsort(relevance)[-2:]) == {3, 11}
