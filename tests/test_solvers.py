"""What a program is given, what is taken from it, and runs that end through no fault of the model."""

import errno
import json
import signal
import subprocess
import sys
import tempfile

import pytest
from classics import tail, topics
from hypothesis import given
from hypothesis import strategies as st
from toys import UNIT, tensor

import torchrel as tr
from torchrel.simulators import placeholders

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the programs are sh and awk")
STEEL = tr.Inputs({"rho": tr.Normal(mean=7.85e-9, std=1e-10), "h": tr.Normal(mean=100, std=3)})


def shell(script, **options):
    return tr.Command(["sh", "-c", script, "solver", "{x}"], UNIT, **options)


def share_above_half(model, n=30):
    return tr.mcs(tr.Problem(UNIT, model, above=0.5), n=n, seed=0, keep_runs=True)


def deck_reader(home, deck, **options):
    """A solver that reads 20 characters of each field. Its margin is 3 - u, with a bend, for a standard normal u."""
    (home / "deck").write_text(deck)
    program = (
        "{u = (substr($1, 1, 20) - 7.85e-9) / 1e-10; v = (substr($2, 1, 20) - 100) / 3;"
        'printf "%.17g\\n", 3 - 0.6 * u - 0.8 * v + 0.1 * (0.8 * u - 0.6 * v)^2}'
    )
    return tr.Problem(STEEL, tr.Command(["awk", program, "deck"], STEEL, templates=[home / "deck"], **options), below=0)


@given(st.floats(allow_nan=False, min_value=-1e300, max_value=1e300))
def test_a_number_in_a_template_fits_twenty_characters_and_is_written_again_alike(value):
    text = placeholders.fill(b"{x}", {"x": value}, True)
    assert len(text) <= 20
    assert float(text) == pytest.approx(value, rel=1e-12, abs=0)
    assert placeholders.fill(b"{x}", {"x": float(text)}, True) == text


def test_formats_are_pythons_and_other_braces_stay():
    text = b"{x:.2e}|{x:8.3f}|{x:d}|{seed:05d}|{x: 1}|{y:.2e}|{x:s}"
    assert placeholders.fill(text, {"x": 2.718, "seed": 42}, True) == b"2.72e+00|   2.718|3|00042|{x: 1}|{y:.2e}|{x:s}"


@pytest.mark.parametrize("deck", ["{rho} {h}", "{rho:.6e} {h:.6e}", "{rho:.5e} {h:.3f}"])
def test_form_and_sorm_through_fields_of_twenty_characters(tmp_path, deck):
    result = tr.sorm(deck_reader(tmp_path, deck))
    assert result.converged
    assert result.details.pf_form == pytest.approx(tail(3), rel=5e-3)
    assert result.details.curvatures == pytest.approx([0.2], abs=0.01)


def test_the_journal_and_the_result_hold_what_the_solver_was_given(tmp_path):
    problem = deck_reader(tmp_path, "{rho:.3e} {h:.2f} {h}", journal=tmp_path / "journal", folder=tmp_path / "runs")
    result = tr.emulate(problem, tr.GLaM(STEEL), n=20, seed=0)
    written = [list(map(float, path.read_text().split())) for path in sorted(tmp_path.glob("runs/*/deck"))]
    recorded = [json.loads(line)["x"] for line in (tmp_path / "journal").read_text().splitlines()[1:]]
    assert [row[:2] for row in written] == recorded == result.model.x.tolist()
    assert all(row[1] == row[2] for row in written)


def test_a_coarse_format_is_named(tmp_path):
    problem = deck_reader(tmp_path, "{rho} {h:.0f}")
    with pytest.raises(tr.InputError, match=r"format \{h:.0f\}.*too coarsely for finite differences"):
        tr.form(problem)
    assert "Coarse format: {h:.0f}" in tr.mcs(problem, n=3).warnings[-1]


@pytest.mark.parametrize(
    ("deck", "message"),
    [
        ("{rho:.6f} {h}", "writes 7.85e-09 as 0.000000"),
        ("{rho:10.6e}{h:10.3f}", "wider than its field of 10"),
        ("{rho:E20.12} {h}", "never reaches the program.*number formats"),
        ("{rho} {h} {seed:.3e}", "whole number"),
    ],
)
def test_a_format_that_would_lose_the_value_is_refused_before_any_run(tmp_path, deck, message):
    with pytest.raises(tr.InputError, match=message):
        deck_reader(tmp_path, deck)


def unless_above_half(odd, usual='echo "margin: $1"'):
    return f"case $1 in 0.[5-9]*) {odd};; *) {usual};; esac"


@pytest.mark.parametrize(
    ("odd", "usual"),
    [
        ("echo 'ERROR: no convergence after 0 iterations'", 'echo "margin: $1"'),
        ("echo step 0; echo solution diverged", "echo step 0; echo $1"),
        ("echo 'error: 0 (not converged)'", 'echo "error: $1"'),
    ],
)
def test_a_complaint_that_ends_in_a_number_is_no_response(tmp_path, odd, usual):
    script, clean = unless_above_half(odd, usual), share_above_half(lambda x: x[:, 0])
    with pytest.raises(tr.SimulatorError, match="is no response: other runs end like"):
        share_above_half(shell(script))
    for executor in (None, 3, None):  # the last two replay the journal
        model = shell(script, on_error="failure", executor=executor, journal=tmp_path / "journal")
        counted = share_above_half(model)
        assert (counted.pf, counted.n_invalid) == (clean.pf, clean.details.n_failures)


@pytest.mark.parametrize(("odd", "converged"), [("echo took 1 s", False), ('echo "margin: $1 (high)"', True)])
def test_any_other_change_of_wording_is_named(odd, converged):
    result = share_above_half(shell(unless_above_half(odd)))
    assert (topics(result), result.converged) == (["Odd output"], converged)


@pytest.mark.parametrize(
    ("script", "pattern"), [('echo "$PWD, step $$: $1"', None), ("echo y=$1 $(echo $1 | tr 0-9 a-j)", r"y=(\S+)")]
)
def test_numbers_folders_and_text_beside_a_pattern_may_vary(script, pattern):
    result = share_above_half(shell(script, pattern=pattern), n=8)
    assert (result.warnings, result.runs.y.tolist()) == ((), result.runs.x.tolist())


def test_a_template_that_the_program_should_have_rewritten_is_no_response(tmp_path):
    (tmp_path / "state").write_text("{x}")
    with pytest.raises(tr.SimulatorError, match="left state as it was given"):
        shell("true", templates=[tmp_path / "state"], output="state", folder=tmp_path)(tensor([[0.5]]))


@pytest.mark.parametrize("on_error", ["failure", "safe", "bounds"])
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("kill -KILL $$", "SIGKILL"),
        ("kill -TERM $$", "SIGTERM"),
        ("sh -c 'kill -KILL $$'; exit $?", "SIGKILL"),
        ("echo 'write error: No space left on device' >&2; exit 1", "full disk"),
        ("echo 'Disk quota exceeded' >&2; echo margin: 0; exit 0", "full disk"),
    ],
)
def test_a_run_cut_short_from_outside_stops_the_study_and_is_made_again(tmp_path, fault, cause, on_error):
    script = f'if [ -e {tmp_path}/armed ]; then case $1 in 0.[0-2]*) {fault};; esac; fi; echo "margin: $1"'
    model = shell(script, on_error=on_error, retries=1, journal=tmp_path / "journal", folder=tmp_path)
    (tmp_path / "armed").touch()
    with pytest.raises(tr.SimulatorError, match=f"cut short by.*{cause}"):
        share_above_half(model, n=10)
    (tmp_path / "armed").unlink()
    resumed = share_above_half(model, n=10)
    assert (resumed.pf, resumed.warnings) == (share_above_half(lambda x: x[:, 0], n=10).pf, ())


def test_a_crash_and_a_time_out_are_the_models_own(tmp_path):
    script = "case $1 in 0.[5-7]*) kill -SEGV $$;; 0.[89]*) sleep 600;; esac; echo $1"
    result = share_above_half(shell(script, on_error="failure", timeout=2, executor=10, folder=tmp_path), n=10)
    assert result.n_invalid == (result.runs.x >= 0.5).sum() > (result.runs.x >= 0.8).sum() > 0


@pytest.mark.parametrize("script", ["exit 1", "printf 'margin: 0.'"])
def test_a_program_that_cannot_even_complain_of_a_full_disk(tmp_path, monkeypatch, script):
    def full(**_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    with pytest.raises(tr.SimulatorError, match="cut short by a fault of the disk"):
        share_above_half(shell(script, on_error="failure", folder=tmp_path))


def wrapped_full_disk(x):
    try:
        raise OSError(errno.ENOSPC, "full")
    except OSError as error:
        raise RuntimeError("cannot save the mesh") from error


@pytest.mark.parametrize(
    "function",
    [
        wrapped_full_disk,
        lambda x: subprocess.run(["sh", "-c", "kill -KILL $$"], check=True),
        lambda x: bytearray(2**62),
        lambda x: signal.raise_signal(signal.SIGTERM),
    ],
    ids=["disk", "child", "memory", "handler"],
)
def test_the_same_holds_for_a_python_function(function):
    before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    try:
        with pytest.raises(tr.SimulatorError, match="no fault of the model"):
            share_above_half(tr.Simulator(function, takes="point", on_error="failure"))
    finally:
        signal.signal(signal.SIGTERM, before)


def test_a_killed_run_that_an_earlier_release_recorded_as_a_failure_is_made_again(tmp_path):
    model = tr.Simulator(lambda x: x[0], takes="point", on_error="failure", journal=(journal := tmp_path / "journal"))
    whole = share_above_half(model)
    header, first, *rest = journal.read_text().splitlines()
    killed = json.loads(first) | {"y": [], "error": "was ended by signal 9; its files are in runs"}
    journal.write_text("\n".join([header, json.dumps(killed), *rest, ""]))
    assert share_above_half(model) == whole
