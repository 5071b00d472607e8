"""Methods and classes, each beside the same method written a second time for PEPit."""

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from PEPit import PEP
from PEPit import functions as PF
from PEPit import operators as PO
from PEPit.primitive_steps import proximal_step

import monoop as mo
from monoop.verify import Functions, Maps, Matrices, Operators, Sets


def halpern(T):
    def step(z):
        anchor, count = z[1].value
        return anchor / (count + 2) + (count + 1) / (count + 2) * T(z[0]), mo.Carried((anchor, count + 1))

    return mo.Splitting(step, lambda z: z[0], lambda x: (x, mo.Carried((x, 0))), equation=lambda z: (T(z[0]), z[1]))


def heavy_ball(f):
    def step(z):
        return z[0] - 0.5 * f.gradient(z[0]) + 0.3 * (z[0] - z[1]), z[0]

    return mo.Splitting(step, lambda z: z[0], lambda x: (x, x))


def stacked(A, B):
    """Douglas-Rachford on two copies that are kept in one array."""

    def step(z):
        mean = z.mean(0)
        return z - mean + jnp.stack([mo.resolvent(A, 0.7)(2 * mean - z[0]), mo.resolvent(B, 0.7)(2 * mean - z[1])])

    return mo.Splitting(step, lambda z: z.mean(0), lambda x: jnp.stack([x, x]))


def declare(problem, kind):
    if isinstance(kind, Sets):
        return problem.declare_function(PF.ConvexIndicatorFunction)
    if isinstance(kind, Maps):
        return problem.declare_function(PO.LipschitzOperator, L=kind.lipschitz)
    if isinstance(kind, Matrices):
        return problem.declare_function(PO.LinearOperator, L=kind.norm)
    if isinstance(kind, Functions):
        if kind.smoothness is None:
            return problem.declare_function(PF.StronglyConvexFunction, mu=kind.strong_convexity)
        return problem.declare_function(PF.SmoothStronglyConvexFunction, mu=kind.strong_convexity, L=kind.smoothness)
    mu = kind.strong_monotonicity
    if kind.lipschitz:
        return problem.declare_function(PO.LipschitzStronglyMonotoneOperatorCheap, mu=mu, L=kind.lipschitz)
    if kind.cocoercivity:
        return problem.declare_function(PO.CocoerciveStronglyMonotoneOperatorCheap, mu=mu, beta=kind.cocoercivity)
    return problem.declare_function(PO.StronglyMonotoneOperator, mu=mu)


# Each step for PEPit takes a list of points, the number of the step, and the members.
def J(A, z, step):
    return proximal_step(z, A, step)[0]


def gradient(s):
    return lambda z, k, f: [z[0] - s * f.gradient(z[0])]


def proximal(s):
    return lambda z, k, A: [J(A, z[0], s)]


def forward_backward(s):
    return lambda z, k, A, B: [J(A, z[0] - s * B.gradient(z[0]), s)]


def reflections(s, weight=1.0):
    def step(z, k, A, B, C=None):
        x = J(B, z[0], s)
        aim = 2 * x - z[0] if C is None else 2 * x - z[0] - s * C.gradient(x)
        return [z[0] + weight * (J(A, aim, s) - x)]

    return step


def tseng(s):
    def step(z, k, A, B):
        y = J(A, z[0] - s * (push := B.gradient(z[0])), s)
        return [y - s * (B.gradient(y) - push)]

    return step


def extragradient(s):
    return lambda z, k, A, B: [J(A, z[0] - s * B.gradient(J(A, z[0] - s * B.gradient(z[0]), s)), s)]


def fista(z, k, g, f):
    t = [1.0]
    for _ in range(k + 1):
        t.append((1 + (1 + 4 * t[-1] ** 2) ** 0.5) / 2)
    x = J(g, z[1] - f.gradient(z[1]), 1.0)
    return [x, x + (t[k] - 1) / t[k + 1] * (x - z[0])]


def malitsky_tam(z, k, A, B, C):
    x = J(A, z[0], 1.0)
    y = J(B, z[1] - z[0] + x, 1.0)
    return [z[0] + 0.9 * (y - x), z[1] + 0.9 * (J(C, x + y - z[1], 1.0) - y)]


def parallel(z, k, *operators):
    mean = (z[0] + z[1]) / 2
    return [own - mean + J(A, 2 * mean - own, 0.7) for own, A in zip(z, operators, strict=True)]


def pdhg(z, k, f, g, K):
    (x, phi), tau, sigma = z, 0.5, 0.4
    w = phi + sigma * K.gradient(x)
    new = w - sigma * J(g, w / sigma, 1 / sigma)
    return [J(f, x - tau * K.T.gradient(2 * new - phi), tau), new]


def pdhg_square(d, f, g, K):
    return d[0] ** 2 / 0.5 + d[1] ** 2 / 0.4 + 2 * d[1] * K.gradient(d[0])


class Case(NamedTuple):
    method: object
    classes: tuple
    step: object
    quantity: str = "lipschitz"
    steps: int = 1
    parts: int = 1
    square: object = lambda d, *_: sum((part**2 for part in d[1:]), d[0] ** 2)

    def ours(self):
        return mo.verify.worst_case(self.method, *self.classes, quantity=self.quantity, steps=self.steps)

    def pepit(self, **options):
        problem = PEP()
        members = [declare(problem, kind) for kind in self.classes]

        def after(z, steps):
            for k in range(steps):
                z = self.step(z, k, *members)
            return z

        def less(first, second):
            return [a - b for a, b in zip(first, second, strict=True)]

        if self.quantity in ("lipschitz", "averagedness"):
            z, w = ([problem.set_initial_point() for _ in range(self.parts)] for _ in range(2))
            d, e = less(z, w), less(after(z, self.steps), after(w, self.steps))
            averaged = self.quantity == "averagedness"
            budget = 2 * d[0] * (d[0] - e[0]) if averaged else self.square(d, *members)
            aim = self.square(less(d, e) if averaged else e, *members)
        else:
            total, x = sum(members[1:], members[0]), problem.set_initial_point()
            best = total.fixed_point()[0] if isinstance(self.classes[0], Maps) else total.stationary_point()
            before = after([x] * self.parts, self.steps - 1)
            last = self.step(before, self.steps - 1, *members)[0]
            budget = (x - best) ** 2
            aim = {
                "gap": lambda: total(last) - total(best),
                "distance": lambda: (last - best) ** 2,
                "move": lambda: (last - before[0]) ** 2,
                "residual": lambda: (last - members[0].gradient(last)) ** 2,
            }[self.quantity]()
        problem.set_initial_condition(budget <= 1)
        problem.set_performance_metric(aim)
        value = problem.solve(verbose=0, **options)
        return value if self.quantity in ("gap", "averagedness") else value**0.5


def anchored(z, k, T):
    return [z[1] / (k + 2) + (k + 1) / (k + 2) * T.gradient(z[0]), z[1]]


def with_step(method, *steps):
    return lambda *members: method(*members, *steps)


ANY, STRONG, COCOERCIVE = Operators(), Operators(strong_monotonicity=1.0), Operators(cocoercivity=1.0)
LIPSCHITZ, BOTH = Operators(lipschitz=1.0), Operators(strong_monotonicity=0.3, lipschitz=1.0)
CONVEX, SMOOTH, CURVED = Functions(), Functions(smoothness=1.0), Functions(strong_convexity=0.1, smoothness=1.0)
FB, DR = mo.forward_backward, mo.douglas_rachford
CASES = {
    "gradient": Case(with_step(mo.forward, 1.9), (CURVED,), gradient(1.9)),
    "gradient, 3 steps": Case(with_step(mo.forward, 1.0), (CURVED,), gradient(1.0), steps=3),
    "gradient, gap": Case(with_step(mo.forward, 1.5), (SMOOTH,), gradient(1.5), "gap", 5),
    "forward": Case(with_step(mo.forward, 0.2), (BOTH,), gradient(0.2)),
    "forward, averaged": Case(with_step(mo.forward, 1.2), (COCOERCIVE,), gradient(1.2), "averagedness"),
    "proximal, move": Case(with_step(mo.proximal_point, 1.0), (ANY,), proximal(1.0), "move", 6),
    "proximal, gap": Case(with_step(mo.proximal_point, 2.0), (CONVEX,), proximal(2.0), "gap", 4),
    "proximal, distance": Case(with_step(mo.proximal_point, 0.5), (STRONG,), proximal(0.5), "distance", 3),
    "forward-backward": Case(with_step(FB, 1.3), (STRONG, COCOERCIVE), forward_backward(1.3)),
    "forward-backward, averaged": Case(with_step(FB, 1.0), (ANY, COCOERCIVE), forward_backward(1.0), "averagedness"),
    "forward-backward expands": Case(with_step(FB, 0.5), (ANY, LIPSCHITZ), forward_backward(0.5)),
    "proximal gradient, gap": Case(with_step(FB, 1.0), (CONVEX, SMOOTH), forward_backward(1.0), "gap", 4),
    "projected gradient, gap": Case(with_step(FB, 1.0), (Sets(), SMOOTH), forward_backward(1.0), "gap", 3),
    "projected gradient": Case(with_step(FB, 1.0), (Sets(), CURVED), forward_backward(1.0), "distance", 3),
    "fista": Case(lambda g, f: mo.fista(g, f, restart=False), (CONVEX, SMOOTH), fista, "gap", 5, 2),
    "heavy ball": Case(
        heavy_ball, (CURVED,), lambda z, k, f: [z[0] - 0.5 * f.gradient(z[0]) + 0.3 * (z[0] - z[1]), z[0]], "gap", 4, 2
    ),
    "halpern": Case(halpern, (Maps(),), anchored, "residual", 5, 2),
    "douglas-rachford": Case(with_step(DR, 1.0), (STRONG, COCOERCIVE), reflections(1.0)),
    "douglas-rachford, lipschitz": Case(with_step(DR, 0.7), (STRONG, LIPSCHITZ), reflections(0.7)),
    "douglas-rachford, smooth": Case(with_step(DR, 0.5), (STRONG, Functions(smoothness=4.0)), reflections(0.5)),
    "douglas-rachford, 3 steps": Case(with_step(DR, 2.0), (CONVEX, CURVED), reflections(2.0), steps=3),
    "douglas-rachford, relaxed": Case(lambda A, B: mo.relax(DR(A, B, 1.0), 1.5), (ANY, BOTH), reflections(1.0, 1.5)),
    "peaceman-rachford": Case(
        with_step(mo.peaceman_rachford, 1.0),
        (ANY, Operators(strong_monotonicity=0.2, cocoercivity=0.5)),
        reflections(1.0, 2.0),
    ),
    "davis-yin": Case(with_step(mo.davis_yin, 0.8), (STRONG, SMOOTH, COCOERCIVE), reflections(0.8)),
    "tseng": Case(with_step(mo.tseng, 0.5), (STRONG, LIPSCHITZ), tseng(0.5)),
    "tseng, move": Case(with_step(mo.tseng, 0.5), (ANY, LIPSCHITZ), tseng(0.5), "move", 3),
    "extragradient": Case(with_step(mo.extragradient, 0.5), (Sets(), COCOERCIVE), extragradient(0.5), "move", 2),
    "malitsky-tam": Case(lambda *all: mo.malitsky_tam(list(all)), (CURVED, CURVED, STRONG), malitsky_tam, parts=2),
    "a stack of copies": Case(stacked, (CURVED, BOTH), parallel, parts=2),
    "pdhg": Case(
        with_step(mo.pdhg, 0.5, 0.4),
        (Functions(strong_convexity=1.0), SMOOTH, Matrices(2.0)),
        pdhg,
        parts=2,
        square=pdhg_square,
    ),
}


def closed_forms():
    """A name, a call of `worst_case`, and its exact value. Some multiple of the identity attains each rate."""
    V = mo.verify
    strong, smooth = V.Functions(strong_convexity=1.0, smoothness=2.0), V.Functions(smoothness=1.0)
    rates = {
        "gradient": (lambda f: mo.forward(f, 2 / 3), [strong], 1 / 3),
        "short gradient": (lambda f: mo.forward(f, 0.45), [strong], 0.55),
        "long gradient": (lambda f: mo.forward(f, 3.0), [smooth], 2.0),
        "very long gradient": (lambda f: mo.forward(f, 11.0), [smooth], 10.0),
        "proximal": (lambda A: mo.resolvent(A, 4.0), [V.Operators(strong_monotonicity=1.0)], 0.2),
        "long proximal": (lambda f: mo.resolvent(f, 99.0), [V.Functions(strong_convexity=1.0)], 0.01),
        "contraction": (lambda T: T, [V.Maps(lipschitz=0.1)], 0.1),
        "expansion": (lambda T: T, [V.Maps(lipschitz=5.0)], 5.0),
        "over-relaxed": (lambda T: mo.relax(T, 2.5), [V.Maps()], 4.0),
        "proximal gradient": (lambda g, f: mo.forward_backward(g, f, 2 / 3), [V.Functions(), strong], 1 / 3),
    }
    for name, (method, classes, rate) in rates.items():
        for quantity, steps in itertools.product(("distance", "lipschitz"), (1, 3, 5, 7, 10, 15, 20)):
            if 1e-10 <= rate**steps * (1 + 1e-9) <= 1.1e10 and (steps <= 10 or quantity == "distance"):
                find = functools.partial(V.worst_case, method, *classes, quantity=quantity, steps=steps)
                yield f"{name}, {quantity}, {steps} steps", find, rate**steps
    for size, steps in itertools.product(10.0 ** np.arange(-8, 11, 3), (1, 5)):
        gap = functools.partial(V.worst_case, quantity="gap", steps=steps)
        descent = functools.partial(gap, functools.partial(mo.forward, step=1 / size), V.Functions(smoothness=size))
        yield f"gap, {size:g}, {steps} steps", descent, size / (4 * steps + 2)
        proximal = functools.partial(gap, functools.partial(mo.resolvent, step=1 / size), V.Functions())
        yield f"proximal gap, {size:g}, {steps} steps", proximal, size / (4 * steps)
    for steps in (2, 5, 10):
        gap = functools.partial(V.worst_case, rates["long gradient"][0], smooth, quantity="gap", steps=steps)
        yield f"long gradient, gap, {steps} steps", gap, 4.0**steps / 2
