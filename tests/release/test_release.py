"""Programs written against a release keep working."""

import doctest
import json
import shutil

import equinox as eqx
import numpy as np
import pytest

import monoop
import monoop_mfg

from release import samples, surface

RELEASES = sorted(path.parent for path in surface.HERE.glob("*/names.json"))


def recorded(stem):
    records = {release.name: json.loads((release / f"{stem}.json").read_text("utf-8")) for release in RELEASES}
    return [pytest.param(record, id=name) for name, record in records.items()]


def each(stem):
    return [pytest.param(v, id=f"{p.id}-{k}") for p in recorded(stem) for k, v in p.values[0].items()]


def accepts_every_call(new, old):
    """Whether the parameters `new` take each call that `old` took, and fill in the same defaults."""
    if old is None or new is None:
        return old is None
    positional = [[name for name, kind, _ in each if "POSITIONAL" in kind] for each in (new, old)]
    now, before = ({name: (kind, default) for name, kind, default in each} for each in (new, old))
    kept = all(
        name in now and now[name][0] in (kind, "POSITIONAL_OR_KEYWORD") and default in (None, now[name][1])
        for name, (kind, default) in before.items()
    )
    optional = all(default is not None or "VAR" in kind for name, (kind, default) in now.items() if name not in before)
    return kept and optional and positional[0][: len(positional[1])] == positional[1]


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        (lambda a, b=1, d=2, *, c=0, e=3: 0, True),
        (lambda a=0, b=1, c=0: 0, True),
        (lambda a, d=2, b=1, *, c=0: 0, False),
        (lambda a, b=2, *, c=0: 0, False),
        (lambda a, *, b=1, c=0: 0, False),
        (lambda a, b=1, *, c=0, d: 0, False),
        (lambda x, b=1, *, c=0: 0, False),
    ],
)
def test_the_comparison_tells_an_extension_from_a_break(new, accepted):
    assert accepts_every_call(surface.parameters(new), surface.parameters(lambda a, b=1, *, c=0: 0)) == accepted


@pytest.mark.parametrize("released", recorded("names"))
def test_the_released_names_and_signatures_hold(released):
    now = surface.names()
    assert released and not [n for n, old in released.items() if n not in now or not accepts_every_call(now[n], old)]


@pytest.mark.parametrize("released", recorded("flags"))
def test_the_released_flags_hold(released):
    now = surface.flags()
    for flag, old in released.items():
        assert now[flag]["values"] in (old["values"], old["values"] is None and "+"), flag
        assert now[flag]["needed"] <= old["needed"], flag
        assert now[flag]["choices"] is None or set(old["choices"]) <= set(now[flag]["choices"]), flag
    commands = {flag.split()[0] for flag in released}
    assert not [f for f, new in now.items() if new["needed"] and f not in released and f.split()[0] in commands]


@pytest.mark.slow
@pytest.mark.parametrize("code", each("pages"))
def test_the_released_manual_runs(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "assert" in code
    exec(compile(code, "a released page", "exec"), {"__name__": "example"})


@pytest.mark.slow
@pytest.mark.parametrize("examples", each("docstrings"))
def test_the_released_docstrings_run(examples):
    public = {name: getattr(m, name) for m in (monoop.functions, monoop, monoop_mfg) for name in m.__all__}
    test = doctest.DocTest(
        [doctest.Example(*pair) for pair in examples], public | {"np": np}, "released", None, None, None
    )
    assert doctest.DocTestRunner().run(test) == (0, len(examples))


ANSWERS = np.load(samples.HERE / "8453c38" / "answers.npz")


@pytest.mark.parametrize("name", [pytest.param(name, marks=pytest.mark.slow) for name in samples.GAMES])
def test_the_released_equilibria_hold(name):
    for key, found in samples.equilibrium(name).items():
        gap = found - ANSWERS[key]
        free = gap.mean() if key == "transport value" else 0  # A binding target leaves the value's constant open.
        np.testing.assert_allclose(gap - free, 0, atol=1e-7, err_msg=key)


def test_the_released_fit_tells_what_it_told():
    fit = monoop_mfg.load(samples.HERE / "8453c38" / "fit.npz")
    assert eqx.tree_equal(fit.games, [samples.RICH]) and fit.unknown == tuple(samples.UNKNOWN)
    for key, found in samples.told(fit).items():
        np.testing.assert_allclose(found, ANSWERS[key], rtol=1e-9, err_msg=key)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:invert. the loss had not levelled off")
@pytest.mark.parametrize("method", samples.METHODS)
def test_the_released_checkpoints_end_where_they_ended(method, tmp_path):
    path = shutil.copy(samples.HERE / "8453c38" / f"checkpoint-{method}.npz", tmp_path)
    gap = np.log(samples.invert(method, path).mobility / ANSWERS[f"{method} mobility"])
    low, high = np.log(ANSWERS["mobility interval"])  # The search stops once the data can tell no further gain.
    assert (np.abs(gap) < ((high - low) / 20 if method == "search" else 0.01)).all()
