import contextlib
import io

import pytest
from rich.console import Console

from sb3_adatd.findings import caution
from sb3_adatd.reports.terminal import report
from tests.reports.made_up import MARKUP, made_up


def test_names_stay_plain_text():
    text = str(made_up(name="[bold]a[/x] :smile: \x1b[2J\n# c"))
    assert r"[bold]a[/x] :smile: \x1b[2J\n# c" in text


def test_a_negative_explained_variance_is_not_printed_as_none():
    result = made_up()
    result.metrics |= {"return_rmse": 1.0, "explained_variance": -0.4}
    assert "worse than a constant (explained variance -0.40)" in " ".join(str(result).split())


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_result_prints_to_a_stream_that_lacks_its_characters(encoding):
    result = made_up(name=MARKUP, findings=[caution("code", "With γ = 0.5, 1/(1−γ) is 2 → short.")])
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    with contextlib.redirect_stdout(stream):
        print(result)
        print(repr(result))
        Console().print(report(result))
    stream.flush()
    said = stream.buffer.getvalue().decode(encoding)
    assert said.count("With gamma = 0.5, 1/(1-gamma)") == 2
    assert said.count(r"\u706b\u661f") == 3
