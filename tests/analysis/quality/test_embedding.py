import os
import subprocess
import sys

import numpy as np
from sklearn.manifold import trustworthiness

from eegcohort.quality.outliers import embed, fuzzy_graph, place

# Without compilation umap-learn is quick enough for a few points, and its import takes seconds, not minutes.
PEER = """
import sys, numpy, umap
points = numpy.load(sys.argv[1])
model = umap.UMAP(random_state=0, n_jobs=1, n_epochs=60, init="pca").fit(points)
numpy.savez(sys.argv[2], graph=model.graph_.toarray(), embedding=model.embedding_)
"""


def clusters(count):
    rng = np.random.default_rng(0)
    labels = np.arange(count) % 3
    sheets = rng.normal(size=(count, 3)) @ rng.normal(size=(3, 30))
    return (sheets + 4 * rng.normal(size=(3, 30))[labels] + rng.normal(0, 0.3, (count, 30))).astype("f4"), labels


def test_the_graph_and_the_layout_match_umap_learn(tmp_path):
    points, _ = clusters(90)
    np.save(tmp_path / "points.npy", points)
    command = [sys.executable, "-c", PEER, tmp_path / "points.npy", tmp_path / "peer.npz"]
    subprocess.run(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, check=True)
    peer = np.load(tmp_path / "peer.npz")
    np.testing.assert_allclose(fuzzy_graph(points).toarray(), peer["graph"], atol=1e-3)
    assert trustworthiness(points, embed(points, 0)) > trustworthiness(points, peer["embedding"]) - 0.01


def test_new_points_are_placed_in_their_cluster():
    points, labels = clusters(150)
    embedding = embed(points[:120], 0)
    centres = np.array([embedding[labels[:120] == label].mean(axis=0) for label in range(3)])
    placed = place(points[120:], points[:120], embedding)
    assert (np.linalg.norm(placed[:, None] - centres, axis=2).argmin(axis=1) == labels[120:]).all()
