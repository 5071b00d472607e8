"""What a splitting or a combinator declares is never better than its worst case."""

import numpy as np
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st

import monoop as mo
from monoop.verify import Functions, Maps, Matrices, Operators, worst_case


def draw(random, kind):
    """A class with random constants: `a` is any, `c` cocoercive, `l` Lipschitz, `m` of maps and `k` of matrices."""
    most = 10 ** random.uniform(-1, 1)
    least = most * random.choice([0, 10 ** random.uniform(-2, -0.1)], p=[0.3, 0.7])
    options = [
        Functions(strong_convexity=least, smoothness=most),
        Operators(strong_monotonicity=least, cocoercivity=1 / most),
        Operators(strong_monotonicity=least, cocoercivity=random.uniform(0.2, 1) / most, lipschitz=most),
        Operators(strong_monotonicity=least, lipschitz=most),
        Operators(strong_monotonicity=least),
        Functions(strong_convexity=least),
    ]
    if kind in "mk":
        return (
            Matrices(most)
            if kind == "k"
            else Maps(lipschitz=random.uniform(0.5, 1.2), averagedness=random.uniform(0.3, 1))
        )
    return options[random.integers({"c": 3, "l": 4, "a": 6}[kind])]


# Each takes two numbers: a step, and a share between 0 and 1.
METHODS = {
    "resolvent": ("a", lambda s, w, A: mo.resolvent(A, s)),
    "reflect": ("a", lambda s, w, A: mo.reflect(mo.resolvent(A, s))),
    "forward": ("l", lambda s, w, A: mo.forward(A, s)),
    "relax": ("m", lambda s, w, T: mo.relax(T, 2.5 * w)),
    "composition": ("mm", lambda s, w, S, T: S @ T),
    "sum": ("ll", lambda s, w, A, B: mo.forward(A + w * B, s)),
    "inverse": ("a", lambda s, w, A: mo.reflect(mo.resolvent(A.inverse(), s))),
    "yosida": ("a", lambda s, w, A: mo.forward(mo.Yosida(A, w), s)),
    "pullback": ("lk", lambda s, w, A, K: mo.forward(mo.Pullback(A, K), s)),
    "product": ("aa", lambda s, w, A, B: mo.reflect(mo.resolvent(mo.Product((A, B)), s))),
    "kkt": ("llk", lambda s, w, A, B, K: mo.forward(mo.KKT(A, K, B.inverse()), s)),
    "proximal_point": ("al", lambda s, w, A, B: mo.proximal_point(A + B, s)),
    "forward_backward": ("ac", lambda s, w, A, B: mo.forward_backward(A, B, 2 * w * B.cocoercivity)),
    "douglas_rachford": ("aa", lambda s, w, A, B: mo.douglas_rachford(A, B, s)),
    "relaxed douglas_rachford": ("aa", lambda s, w, A, B: mo.relax(mo.douglas_rachford(A, B, s), 2 * w)),
    "peaceman_rachford": ("aa", lambda s, w, A, B: mo.peaceman_rachford(A, B, s)),
    "davis_yin": ("aac", lambda s, w, A, B, C: mo.davis_yin(A, B, C, 2 * w * C.cocoercivity)),
    "admm": ("aak", lambda s, w, f, g, K: mo.admm(f, g, K, s)),
    "pdhg": ("aak", lambda s, w, f, g, K: mo.pdhg(f, g, K, s)),
    "condat_vu": ("aakc", lambda s, w, f, g, K, h: mo.condat_vu(f, g, K, h, 1.9 * w * h.cocoercivity)),
    "pd3o": ("aakc", lambda s, w, f, g, K, h: mo.pd3o(f, g, K, h, 1.9 * w * h.cocoercivity)),
    "malitsky_tam": ("aaa", lambda s, w, *terms: mo.malitsky_tam(list(terms), s, w)),
    "parallel_douglas_rachford": ("aaa", lambda s, w, *terms: mo.parallel_douglas_rachford(list(terms), s)),
}
UNDECLARED = {  # These claim nothing, and indeed can expand.
    "tseng": mo.tseng,
    "extragradient": mo.extragradient,
    "forward_reflected_backward": mo.forward_reflected_backward,
    "fista": lambda A, B: mo.fista(A, B, restart=False),
}


def compared(name, seed):
    """For each declared constant: its name, its value, and the worst case."""
    (kinds, method), random, declared = METHODS[name], np.random.default_rng(seed), {}
    classes, step, share = (
        [draw(random, kind) for kind in kinds],
        10 ** random.uniform(-1, 1),
        random.uniform(0.1, 0.95),
    )

    def noted(*members):
        operators = [mo.Subdifferential(m) if isinstance(m, mo.functions.AbstractFunction) else m for m in members]
        T = method(step, share, *operators)
        declared.update(lipschitz=T.lipschitz, averagedness=T.averagedness)
        return T

    lipschitz = worst_case(noted, *classes).value
    found = [("lipschitz", declared["lipschitz"], lipschitz)]
    if declared["averagedness"] is not None:
        found.append(
            ("averagedness", declared["averagedness"], worst_case(noted, *classes, quantity="averagedness").value)
        )
    return found


def check(name, seed):
    for quantity, declared, tight in compared(name, seed):
        assert declared >= tight - 1e-5 * max(tight, 1), quantity


@pytest.mark.parametrize("name", METHODS)
@settings(max_examples=2)
@given(st.integers(0, 2**32 - 1))
def test_no_declared_constant_beats_the_worst_case(name, seed):
    try:
        check(name, seed)
    except RuntimeError:  # There is no bound to compare with. The next test limits how often that may be.
        reject()


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_nor_over_many_constants(name):
    failures = 0
    for seed in range(40):
        try:
            check(name, seed)
        except RuntimeError:  # An averagedness that is only approached can be beyond the solver.
            failures += 1
    assert failures <= 2


@pytest.mark.parametrize("name", UNDECLARED)
def test_methods_that_can_expand_declare_nothing(name):
    def method(A, B):
        T = UNDECLARED[name](A, B)
        assert T.lipschitz is None and T.averagedness is None
        return T

    assert (
        worst_case(
            method, Functions(), Operators(lipschitz=1.0) if name != "fista" else Functions(smoothness=1.0)
        ).value
        > 1.001
    )


@settings(max_examples=25)
@given(st.floats(-2, 2), st.floats(-2, 2), st.booleans(), st.booleans())
def test_douglas_rachford_declares_its_tight_rate(first, second, cocoercive, swapped):
    name, declared = "cocoercivity" if cocoercive else "lipschitz", []
    classes = [Operators(strong_monotonicity=10**first), Operators(**{name: 10**second})][:: -1 if swapped else 1]

    def method(A, B):
        declared.append((T := mo.douglas_rachford(A, B, 0.7)).lipschitz)
        return T

    assert worst_case(method, *classes).value == pytest.approx(declared[0], abs=1e-5)
