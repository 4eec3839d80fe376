"""A stored result is used again only if it would come out the same, and has what is asked for."""

import os
import shutil
import sys
from pathlib import Path

import pytest

from tests.cli.running import REWARDS_ONLY, add_to_shop, lines, rewards


@pytest.fixture
def rerun(run, shop):
    """Run as a new process would, and return whether the job was skipped, and its reward."""

    def rerun(*flags):
        for name in [name for name in sys.modules if name.partition(".")[0] in ("shop", "market")]:
            del sys.modules[name]
        status, out, err = run("agents/busy", *REWARDS_ONLY, "--output", "out", "--json", *flags)
        assert status == 0, err
        return "Skipping" in err, rewards(out)[0]

    return rerun


def test_the_file_that_defines_a_function_counts_wherever_it_lies(rerun, monkeypatch):
    package = Path("site-packages/market").absolute()
    package.mkdir(parents=True)
    monkeypatch.syspath_prepend(package.parent)
    (package / "__init__.py").write_text("from market.inner import make", encoding="utf-8")
    inner = Path(shutil.move("shop.py", package / "inner.py"))
    assert [rerun("--env", "market:make") for _ in range(2)] == [(False, 15), (True, 15)]
    inner.write_text(inner.read_text(encoding="utf-8").replace("price=3.0", "price=4.0"), encoding="utf-8")
    assert [rerun("--env", "market:make") for _ in range(2)] == [(False, 20), (True, 20)]
    assert len(list(Path("out").glob("*.zip"))) == 1


def test_a_module_that_it_imports_and_a_file_that_it_reads_count(rerun):
    add_to_shop("import market, pandas\ndef listed():\n    return make(market.RATE * pandas.read_csv('p.csv').x[0])")
    Path("market.py").write_text("RATE = 1", encoding="utf-8")
    Path("p.csv").write_text("x\n2\n", encoding="utf-8")
    assert [rerun("--env", "shop:listed") for _ in range(2)] == [(False, 10), (True, 10)]
    Path("market.py").write_text("RATE = 3", encoding="utf-8")
    assert rerun("--env", "shop:listed") == (False, 30)
    Path("p.csv").write_text("x\n1\n", encoding="utf-8")
    assert rerun("--env", "shop:listed") == (False, 15)


def test_a_copy_of_the_project_is_judged_by_its_own_files(rerun, monkeypatch, tmp_path):
    path = list(sys.path)
    rerun("--env", "shop:make")
    shutil.copytree(tmp_path, "copy", ignore=shutil.ignore_patterns("copy"))
    os.chdir("copy")
    monkeypatch.setattr(sys, "path", path)
    assert rerun("--env", "shop:make") == (True, 15)
    add_to_shop("def make():\n    return Shop(1.0)")
    assert rerun("--env", "shop:make") == (False, 5)


@pytest.mark.parametrize("flags", [["--independent"], ["--finite-horizon"], ["--rank-by", "info/cost"]])
def test_another_setting_is_another_result(rerun, flags):
    rerun("--env", "shop:make")
    assert rerun("--env", "shop:make", *flags) == (False, 15)


def test_a_result_is_made_again_if_it_lacks_the_video_or_a_figure(rerun, run):
    flags = ["--env", "shop:make"]
    assert [rerun(*flags, *video)[0] for video in ([], ["--video"], ["--video"], [])] == [False, False, True, True]
    next(Path("out").glob("*.png")).unlink()
    assert rerun(*flags) == (False, 15)

    _, out, err = run("agents/busy", *flags, *REWARDS_ONLY, "--output", "out", "--json", "--report", "page.html")
    assert "Skipping" in err
    assert lines(out)[0]["path"] in Path("page.html").read_text(encoding="utf-8")
