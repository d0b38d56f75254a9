"""Fitting, saving and loading rules for h."""

import pytest
from support import noisy, photo, psnr

import torch_nlm as nlm
from torch_nlm import fitting


def test_golden_section():
    assert fitting.golden_section(lambda t: abs(t - 1.234), 0, 10, 1e-6) == pytest.approx(
        1.234, abs=1e-6
    )


def test_a_fitted_rule_gives_the_best_h(tmp_path):
    clean, module = photo(size=64), nlm.NLM(5, 9, strength=7.0)
    rule = nlm.fit_h_rule(module, [clean], [0.04, 0.08, 0.16])
    assert (module.h, module.strength) == (None, 7.0)
    x = noisy(clean, 0.1)
    swept = max(psnr(nlm.NLM(5, 9, h=h / 100)(x), clean) for h in range(4, 20))
    result = nlm.NLM(5, 9, h=rule).analyze(x, 0.1)
    assert result.h.item() == pytest.approx(rule(0.1))
    assert psnr(result.output, clean) > swept - 0.05
    rule.save(tmp_path / "rule.json")
    assert nlm.HRule.load(tmp_path / "rule.json") == rule


RULE = '{"format": "torch_nlm.HRule", "version": 1, "slope": 0.9, "intercept": 2}'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_version_one_rule_opens(tmp_path, encoding):
    (tmp_path / "rule.json").write_text(RULE + "\r\n", encoding=encoding)
    assert nlm.HRule.load(tmp_path / "rule.json") == nlm.HRule(0.9, 2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1,", "2,", "expected version 1"),
        ('"slope"', '"m"', "'slope' is missing"),
        ("0.9", '"0,9"', "slope must be"),
        ("{", "", "does not hold a rule"),
    ],
)
def test_a_damaged_rule_is_named(tmp_path, old, new, message):
    (tmp_path / "rule.json").write_text(RULE.replace(old, new))
    with pytest.raises(ValueError, match=message):
        nlm.HRule.load(tmp_path / "rule.json")
