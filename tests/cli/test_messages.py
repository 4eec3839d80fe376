"""The command's messages name its flags, and the library's messages name Python arguments."""

import ast
import re
from pathlib import Path

import pytest

from sb3_adatd import Evaluation
from sb3_adatd.cli import main
from sb3_adatd.cli.flags import FLAGS, with_flags
from tests.cli.running import ROOT, lines

TOO_SHORT = ["agents/idle", "--env", "shop:make", "--n-steps", 20]


@pytest.mark.parametrize(
    ("python", "command"),
    [
        ("Increase `n_steps`.", "Increase --n-steps."),
        ("pass `baselines=True`", "pass --baselines"),
        ("remove `diagnose=False`", "remove --no-diagnose"),
        ('`wrappers=["AtariWrapper"]` and `frame_stack=4`', "--wrapper AtariWrapper and --frame-stack 4"),
        ('`env="module:function"`', "--env module:function"),
        ("runs/n_steps=256/gamma.zip, `env.reset()`", "runs/n_steps=256/gamma.zip, `env.reset()`"),
    ],
)
def test_only_an_argument_in_backticks_becomes_a_flag(python, command):
    assert with_flags(python) == command


def test_each_flag_exists(capsys):
    with pytest.raises(SystemExit):
        main(["evaluate", "--help"])
    assert set(FLAGS.values()) <= set(re.findall(r"--[\w-]+", capsys.readouterr().out))


def test_every_output_of_the_command_names_flags(run, shop):
    printed = run(*TOO_SHORT, "--verbose", "--report", "report.html")[1]
    (line,) = lines(run(*TOO_SHORT, "--json")[1])
    for text in (printed, Path("report.html").read_text(encoding="utf-8"), str(line)):
        assert "--n-eval-episodes" in text
        assert "--baselines" in text
        assert not re.search(r"`|baselines=True|save_report", text)
    assert "use --verbose." in run(*TOO_SHORT)[1]
    assert run("agents/idle")[2].endswith("Pass --env.\n")


def test_a_result_that_the_command_saved_names_arguments_in_python(run, shop):
    run(*TOO_SHORT, "--output", "results")
    text = str(Evaluation.load(*Path("results").glob("*.adatd.zip")))
    assert "`baselines=True`" in text
    assert "--" not in text


def test_the_library_names_no_flag():
    """The gates belong to the command, and an empty folder of results is explained with a whole command line."""
    package = ROOT / "sb3_adatd"
    allowed = {package / "selection" / "gates.py", package / "comparison" / "compare.py", *package.glob("cli/*.py")}
    flag = re.compile(rf"({'|'.join(FLAGS.values())})\b")
    texts = [
        node.value
        for file in set(package.rglob("*.py")) - allowed
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    assert texts
    assert list(filter(flag.search, texts)) == []
