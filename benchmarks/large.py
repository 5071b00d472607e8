"""Large problems beside pyproximal and SCICO: `python benchmarks/large.py [mri | deblurring | lasso]`.

Needs the `peers` extra and SCICO. Each method runs until its objective is within 1e-3 of the least, relatively. One
with a step to choose is timed at the best of several, and neither that search nor compilation is counted. The peers'
primal-dual methods get the same closed-form prox as ours.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.sparse

import monoop as mo
from monoop import functions as F

import imaging
from common import apart, clock, peak_gigabytes, run

jax.config.update("jax_enable_x64", False)
GOAL, STRIDE, MOST = 1e-3, 8, 400
STEPS = (0.25, 1.0, 4.0, 16.0, 64.0, 256.0)


def fourier_form(name, operator, data):
    """`h` and `b` with which the data term is `|h F x - b|² / 2`, and the way from a complex image to the unknown."""
    return (operator, data, lambda x: x) if name == "mri" else (operator, scipy.fft.fft2(data, norm="ortho"), np.real)


# A method takes its step, and gives a start and a function that advances a state by some steps and reads its image.
def monoop(name, operator, data):
    start, build = imaging.first_guess(data), imaging.PROBLEMS[name][0]
    h, b, _ = fourier_form(name, operator, data)

    @functools.partial(jax.jit, static_argnums=1)
    def auto(state, steps):
        T = mo.pdhg(*build(operator, data), "auto")
        options = dict(stride=STRIDE, tol=0.0, max_steps=steps, throw=False)
        state = mo.fixed_point(T, T.start(start) if state is None else state, **options).value
        return state, T.solution(state)

    def fixed(make):
        @jax.jit
        def advance(step, state, steps):
            T = make(step)
            return (state := mo.iterate(T, T.start(start) if state is None else state, steps)), T.solution(state)

        return {step: functools.partial(advance, step) for step in STEPS}

    def plain(step):
        return mo.relax(mo.pdhg(*build(operator, data), step, 0.99 / 8 / step, check=False), 1.9, check=False)

    def fourier_admm(step):
        """Douglas-Rachford on the gradient, where the data term's prox is diagonal in frequencies."""
        _, g, K = build(operator, data)
        sines = 4 * np.sin(np.pi * np.fft.fftfreq(len(data)).astype(np.float32)) ** 2
        there, again = (jnp.fft.fft2, jnp.fft.ifft2) if name == "mri" else (jnp.fft.rfft2, jnp.fft.irfft2)
        kept, step = np.s_[:, : there(data).shape[1]], step / 8

        def image(w):
            pulled = jnp.roll(w[0], 1, 0) - w[0] + jnp.roll(w[1], 1, 1) - w[1]
            top = there(pulled, norm="ortho") + step * (h * b)[kept]
            return again(top / (np.add.outer(sines, sines)[kept] + step * (h * h)[kept]), norm="ortho")

        fit = F.Proximable(jnp.sum, lambda w, _: K.mv(image(w)))
        return mo.Splitting(mo.relax(mo.douglas_rachford(g, fit, step), 1.9, check=False), image, K.mv)

    return {"pdhg, auto": {None: auto}, "relaxed pdhg": fixed(plain), "admm by FFT": fixed(fourier_admm)}


def pyproximal(name, operator, data):
    import pylops
    import pyproximal as px
    from pyproximal.optimization.primaldual import PrimalDual

    (h, b, back), start, size = fourier_form(name, operator, data), imaging.first_guess(data), data.size

    class Fit(px.ProxOperator):
        def __call__(self, x):
            return 0.0  # It is only shown.

        def prox(self, x, tau):
            top = scipy.fft.fft2(x.reshape(data.shape), norm="ortho") + np.float32(tau) * h * b
            return back(scipy.fft.ifft2(top / (1 + np.float32(tau) * h * h), norm="ortho")).ravel()

    def differences(x):
        return np.stack([np.roll(x := x.reshape(data.shape), -1, 0) - x, np.roll(x, -1, 1) - x]).ravel()

    def adjoint(y):
        down, across = y.reshape(2, *data.shape)
        return (np.roll(down, 1, 0) - down + np.roll(across, 1, 1) - across).ravel()

    D = pylops.FunctionOperator(differences, adjoint, 2 * size, size, dtype=data.dtype)

    def advance(step, state, steps):
        x, y = (start.ravel(), None) if state is None else state
        state = PrimalDual(
            Fit(), px.L21(2, imaging.WEIGHTS[name]), D, x, step, 0.99 / 8 / step, y0=y, niter=steps, returny=True
        )
        return state, state[0].reshape(data.shape)

    return {"pdhg": {step: functools.partial(advance, step) for step in STEPS}}


def scico(name, operator, data):
    from scico import functional, linop, loss, optimize

    (h, b, back), start = fourier_form(name, operator, data), jnp.asarray(imaging.first_guess(data))
    D, g = linop.FiniteDifference(data.shape, data.dtype, circular=True), imaging.WEIGHTS[name] * functional.L21Norm()

    class Fit(functional.Functional):
        has_eval, has_prox = False, True

        def prox(self, x, lam=1.0, **_):
            return near(x, lam)

    @jax.jit
    def near(x, lam):
        return back(jnp.fft.ifft2((jnp.fft.fft2(x, norm="ortho") + lam * h * b) / (1 + lam * h * h), norm="ortho"))

    def runner(solver):
        first = jax.tree.map(lambda leaf: leaf, vars(solver))

        def advance(state, steps):  # One solver is reused, since a new one would compile again.
            vars(solver).update(jax.tree.map(lambda leaf: leaf, first) if state is None else {})
            for _ in range(steps):
                solver.step()
            return True, solver.x

        return advance

    def admm(step):
        blur = linop.CircularConvolve(jnp.asarray(h, np.complex64), data.shape, input_dtype=data.dtype, h_is_dft=True)
        options = dict(alpha=1.9, x0=start, subproblem_solver=optimize.admm.CircularConvolveSolver())
        return optimize.ADMM(loss.SquaredL2Loss(start, blur), [g], [D], [8 / step], **options)

    methods = {"pdhg": lambda step: optimize.PDHG(Fit(), g, D, step, 0.99 / 8 / step, x0=start), "admm by FFT": admm}
    return {label: {step: runner(make(step)) for step in STEPS} for label, make in methods.items()}


def compare(name):
    _, operator, data = imaging.PROBLEMS[name][1]()
    h, b, _ = fourier_form(name, operator, data)

    def objective(x):
        x = np.asarray(x, complex)
        lengths = np.hypot(*(abs(np.roll(x, -1, axis) - x) for axis in (0, 1)))
        return np.sum(abs(h * scipy.fft.fft2(x, norm="ortho") - b) ** 2) / 2 + imaging.WEIGHTS[name] * lengths.sum()

    libraries = {library.__name__: library(name, operator, data) for library in (monoop, pyproximal, scico)}
    goal = (1 + GOAL) * objective(libraries["monoop"]["admm by FFT"][16.0](None, 1000)[1])
    for library, methods in libraries.items():
        for label, variants in methods.items():
            best, chosen = MOST + 1, None
            for step in sorted(variants, key=lambda step: abs(np.log((step or 1) / 12))):
                state = None
                for steps in range(STRIDE, best, STRIDE):
                    state, x = variants[step](state, STRIDE)
                    if objective(x) <= goal:
                        best, chosen = steps, step
                        break
            if best > MOST:
                print(f"{library}, {label}: not within {MOST} steps", flush=True)
                continue
            times = [clock(functools.partial(variants[chosen], None, best)) for _ in range(3)]
            assert objective(times[0][1][1]) <= goal * (1 + GOAL / 2)
            print(f"{library}, {label}, step {chosen}: {best} steps, {min(t for t, _ in times):.2f} s", flush=True)


def mri():
    compare("mri")


def deblurring():
    compare("deblurring")


def sparse_lasso(library, columns):
    """Seconds for 100 steps of FISTA in float64, the objective, and the memory that they add, in bytes a nonzero."""
    jax.config.update("jax_enable_x64", True)
    random = np.random.default_rng(0)
    A = scipy.sparse.random_array((columns // 5, columns), density=25 / columns, rng=random, format="csr")
    A.data = random.normal(size=A.nnz)
    b = A @ (random.normal(size=columns) * (random.random(columns) < 0.01))
    step, start, before = 1 / 120, np.zeros(columns), peak_gigabytes()
    if library == "monoop":
        T = jax.device_put(mo.fista(F.L1Norm(0.3), F.LeastSquares(A, b), step, check=False))
        solve = functools.partial(eqx.filter_jit(lambda T: T.solution(mo.iterate(T, T.start(start), 100))), T)
    else:
        import pylops
        import pyproximal as px

        terms = px.L2(pylops.FunctionOperator(A.dot, A.T.dot, *A.shape), b), px.L1(0.3), start
        solve = functools.partial(
            px.optimization.primal.ProximalGradient, *terms, tau=step, niter=100, acceleration="fista"
        )
    seconds, x = min((clock(solve) for _ in range(2)), key=lambda pair: pair[0])
    return seconds, float(np.sum((A @ x - b) ** 2) / 2 + 0.3 * abs(x).sum()), 1e9 * (peak_gigabytes() - before) / A.nnz


def lasso():
    for library, columns in (("monoop", 10**6), ("pyproximal", 10**6), ("monoop", 3 * 10**6)):
        seconds, objective, memory = apart(sparse_lasso, library, columns)
        print(
            f"{library}, {columns} unknowns: {seconds:.1f} s, objective {objective:.2f}, {memory:.0f} bytes a nonzero"
        )


if __name__ == "__main__":
    run(mri, deblurring, lasso)
