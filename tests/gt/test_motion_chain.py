import gtsam
import numpy as np

from p365_gt.motion.chain import Normal, Terms

COUNT, SIZE, SHARED = 300, 4, 12


def test_the_chain_agrees_with_gtsam():
    random, knots = np.random.default_rng(0), np.repeat(np.arange(COUNT), 2)
    columns = (knots[:, None] // 30 + np.array([0, 2])) % SHARED
    seen = Terms(
        knots,
        random.normal(size=(600, 3)),
        random.normal(size=(600, 3, SIZE)),
        None,
        columns,
        random.normal(size=(600, 3, 2)),
    )
    links = Terms(
        np.arange(COUNT - 1), *(random.normal(size=(COUNT - 1, 3, *k)) for k in ((), (SIZE,), (SIZE,)))
    )
    normal, graph, unit = (
        Normal(COUNT, SIZE, SHARED),
        gtsam.GaussianFactorGraph(),
        gtsam.noiseModel.Unit.Create(3),
    )
    normal.add(seen)
    normal.add(links)
    for knot, error, by_knot, at, by_shared in zip(
        knots, seen.errors, seen.by_knot, columns, seen.by_shared, strict=True
    ):
        graph.add(knot, by_knot, COUNT, by_shared @ np.eye(SHARED)[at], -error, unit)
    for knot, error, by_knot, by_next in zip(
        links.knots, links.errors, links.by_knot, links.by_next, strict=True
    ):
        graph.add(knot, by_knot, knot + 1, by_next, -error, unit)

    step, expected = normal.solve(np.full(SIZE, np.inf)), graph.optimize()
    chain, information = step.chain, step.information
    assert np.allclose(step.shared, expected.at(COUNT))
    assert np.allclose(step.knots, [expected.at(knot) for knot in range(COUNT)])

    own, marginals = chain.covariances()[0], gtsam.Marginals(graph, expected)
    for start, active, follows in chain.sensitivities(normal):
        own[start : start + len(follows)] += (
            follows @ np.linalg.inv(information)[np.ix_(active, active)] @ follows.swapaxes(1, 2)
        )
    assert np.allclose(own, [marginals.marginalCovariance(knot) for knot in range(COUNT)])
