import json

import numpy as np
import pytest
import scipy.stats
import suite_tables

from wtmp_jax import Comparison, benchmark, suite_channels
from wtmp_jax.comparison.suites import SUITES
from wtmp_jax.io.display import typeset


def last(h, link, horizon):
    return np.repeat(h[-1:], horizon, 0)


def first(h, link, horizon):
    h[1:] = h[0]  # the others must not see this
    return h[:horizon]


def test_scores_are_those_of_the_channels_and_differences_are_paired():
    result = benchmark("3gpp", [first, "hold", last], drops=4)
    history, _, future = list(suite_channels("3gpp", 3, 0))[-1]
    ours, right = (np.linalg.svd(np.moveaxis(h, -1, 1))[2][..., 0, :] for h in (history[-1:], future))
    np.testing.assert_allclose(result.scores["hold"][1, 2], np.mean(abs(np.sum(ours * right.conj(), 2)) ** 2, 1), 1e-3)
    np.testing.assert_allclose(result.scores["last"], result.scores["hold"], atol=1e-4)
    gaps, row = (result.scores["first"] - result.scores[result.best]).mean(2), result.summary()["methods"]["first"]
    welch = scipy.stats.ttest_ind(gaps[0], -gaps[1], equal_var=False).confidence_interval()
    np.testing.assert_allclose([row["from_best"]["low"], row["from_best"]["high"]], np.divide(welch, 2), atol=1e-5)


def test_a_drop_depends_on_its_seed_alone():
    few, more, other = (
        benchmark("3gpp", [last], drops=n, seed=seed).scores["last"] for n, seed in [(1, 0), (3, 0), (1, 1)]
    )
    np.testing.assert_array_equal(few, more[:, :1])
    assert len(np.unique([*more.ravel(), *other.ravel()])) == more.size + other.size


def test_an_interrupted_run_resumes_and_a_changed_function_starts_again(tmp_path):
    path, calls, state = tmp_path / "result.json", [], {"stop": 7, "sample": -1}

    def mine(h, link, horizon):
        calls.append(1)
        if len(calls) == state["stop"]:
            raise KeyboardInterrupt
        return np.repeat(h[state["sample"]][None], horizon, 0)

    with pytest.raises(KeyboardInterrupt):
        benchmark("3gpp", [mine], drops=5, path=path)
    with pytest.raises(ValueError, match="interrupted"):
        Comparison.load(path)
    resumed = benchmark("3gpp", [mine, last], drops=5, path=path)
    assert len(calls) == 7 + 2 + 4  # one channel of each case is checked, and four were left
    np.testing.assert_allclose(resumed.scores["mine"], resumed.scores["last"], rtol=1e-5)
    assert Comparison.load(path).scores["mine"].shape == (2, 5, 4)

    state["sample"] = 0  # as new weights would, this changes no line of the function
    changed = benchmark("3gpp", [mine, first], drops=2, path=path)
    np.testing.assert_allclose(changed.scores["mine"], changed.scores["first"], rtol=1e-5)
    assert np.shape(json.loads(path.read_text())["scores"]["last"]["values"]) == (2, 5, 4)


@pytest.mark.parametrize(
    ("text", "cause"), [("[1, 2]", "not the result"), ('{"format_version": 9}', "upgrade"), (None, "seed")]
)
def test_another_file_is_not_overwritten(tmp_path, text, cause):
    path = tmp_path / "result.json"
    path.write_text(text) if text else benchmark("3gpp", [last], drops=1, seed=1, path=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=cause):
        benchmark("3gpp", [last], drops=1, path=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("methods", [["os:getcwd"], [lambda *_: 0, lambda *_: 1], {"bound": last}, []])
def test_the_library_imports_no_name_and_mixes_up_no_rows(methods):
    with pytest.raises(ValueError, match=r"unknown method|is taken|at least one"):
        benchmark("3gpp", methods)


@pytest.mark.parametrize(("name", "case"), [("wifo", 0), ("csi-4cast", 4)])
def test_a_forecast_of_zero_scores_one(name, case):
    suite = SUITES[name]
    future = suite.channel(0, case, 0).future
    assert suite.metric.score(0 * future, future).mean() == pytest.approx(1)


def test_names_stay_text_in_a_table():
    rows = [["a", "b"], ["my_net|<b>$5 & 100%", "-1.0 ± 0.2"]]
    assert r"| my\_net\|\<b\>\$5 \& 100% | -1.0 ± 0.2 |" in typeset(rows, [], "markdown")
    assert r"my\_net$|$$<$b$>$\$5 \& 100\% & $-$1.0 $\pm$ 0.2 \\" in typeset(rows, [], "latex")


def test_the_published_tables_are_those_of_their_result_files():
    page = (suite_tables.DOCS / "benchmarks.md").read_text("utf-8")
    assert suite_tables.with_tables(page) == page


@pytest.mark.parametrize("name", SUITES)
def test_a_suite_still_draws_the_channels_of_its_published_table(name):
    """If this fails, the suite's version must rise."""
    suite, saved = SUITES[name], Comparison.load(suite_tables.DOCS / f"figures/suite-{name}.json")
    channel = suite.channel(0, 0, 1)
    scores = suite.metric.score(last(channel.history, None, len(channel.future)), channel.future)
    np.testing.assert_allclose(scores, saved.scores["hold"][0, 1, : len(scores)], rtol=0.01)
