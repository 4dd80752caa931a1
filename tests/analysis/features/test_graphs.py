import networkx as nx
import numpy as np
import pytest
from scipy.spatial.distance import squareform

from eegcohort.features import summaries as graphs


@pytest.mark.parametrize("absent", [0, 0.4])
def test_graph_measures_equal_networkx(absent):
    rng = np.random.default_rng(0)
    weights = squareform(0.9 * rng.random(171) ** 2 * (rng.random(171) >= absent))
    graph = nx.from_numpy_array(weights)

    def length(a, b, edge):
        return 1 / edge["weight"]

    paths = [d for a, row in nx.all_pairs_dijkstra_path_length(graph, weight=length) for b, d in row.items() if a != b]
    assert graphs.strength(weights) * 18 == pytest.approx([value for _, value in graph.degree(weight="weight")])
    # networkx divides the weights by the largest.
    assert graphs.clustering(weights) == pytest.approx(nx.average_clustering(graph, weight="weight") * weights.max())
    assert graphs.path_length(weights) == pytest.approx(nx.average_shortest_path_length(graph, weight=length))
    assert graphs.efficiency(weights) == pytest.approx(np.mean(1 / np.array(paths)))


def test_the_small_world_index_is_one_at_random_and_higher_in_a_rewired_ring():
    assert graphs.small_world(squareform(np.random.default_rng(0).random(171))) == pytest.approx(1, abs=0.05)
    ring = nx.to_numpy_array(nx.watts_strogatz_graph(32, 6, 0.1, seed=0))
    assert graphs.small_world(np.maximum(ring, 1e-4) - 1e-4 * np.eye(32)) > 2


@pytest.mark.parametrize("name", graphs.GRAPH_MEASURES)
def test_a_missing_connection_gives_no_number(name):
    assert np.isnan(graphs.GRAPH_MEASURES[name](squareform([np.nan, 0.2, 0.3, 0.4, 0.5, 0.6]))).any()
