import sys
import tempfile

import pytest
from toys import UNIT, is_gone, tensor

import torchrel as tr


def python(code, *arguments, **options):
    return tr.Command([sys.executable, "-S", "-c", code, *(arguments or ["{x}"])], UNIT, **options)


def test_values_arrive_at_full_precision_and_meet_no_shell(tmp_path):
    x = tensor([[1 / 3], [1e-300], [-0.1]])
    assert python("import sys; print(sys.argv[1])")(x).tolist() == x[:, 0].tolist()
    assert python("import sys; print(len(sys.argv[2]))", "{x}", "$HOME; * {y}")(x[:1]).item() == 12


def test_templates_an_output_file_and_a_folder_for_each_run(tmp_path):
    (tmp_path / "deck").write_bytes(b"{ \xe9 }\r\n{x} {seed}\r\n")
    code = "x, seed = open('in/deck', 'rb').read().split()[3:]; open('out', 'w').write('y = %r' % float(x)); print(7)"
    model = python(code, "-", templates={"in/deck": tmp_path / "deck"}, output="out", folder=tmp_path / "runs")
    runs = tr.mcs(tr.Problem(UNIT, model, above=0.5), n=4, seed=0, keep_runs=True).runs
    assert runs.y.tolist() == runs.x.tolist()
    decks = [path.read_bytes() for path in sorted(tmp_path.glob("runs/run-*/in/deck"))]
    assert all(deck.startswith(b"{ \xe9 }\r\n") for deck in decks)
    assert len({deck.split()[-1] for deck in decks}) == 4


@pytest.mark.parametrize(
    ("printed", "pattern", "expected"),
    [
        ("step 1\nload = -1.5e3 kN\n", None, -1500),
        ("1.5D+03", None, 1500),
        ("1.5-300", None, 1.5e-300),
        ("2.5 in case_12b", None, 2.5),
        ("load 3\nload 4\ntook 9 s", r"load (\S+)", 4),
        ("a=1 b=2", r"a=(\S+) b=(\S+)", [1, 2]),
    ],
)
def test_the_response_is_the_last_number_or_match(printed, pattern, expected):
    assert python(f"print({printed!r})", pattern=pattern)(tensor([[0.5]]))[0].tolist() == expected


@pytest.mark.parametrize(
    ("code", "options", "message"),
    [
        ("import sys; print(1); sys.exit('mesh collapsed')", {}, "exited with code 1.*\nmesh collapsed"),
        ("print('step 3: y = NaN')", {}, "returned nan"),
        ("print('step 3: y = ******')", {}, "returned nan"),
        ("print('y = 1,5')", {}, "comma is ambiguous"),
        ("print('done')", {}, "left no number"),
        ("print(1)", {"output": "out"}, "wrote no out"),
        ("print(1)", {"pattern": "y=(.*)"}, "nothing that matches"),
    ],
)
def test_a_failed_run_names_its_inputs_and_its_cause(tmp_path, code, options, message):
    with pytest.raises(tr.SimulatorError, match=rf"run 0 at x=0\.\d+ .*{message}"):
        tr.mcs(tr.Problem(UNIT, python(code, folder=tmp_path, keep=False, **options), above=0), n=3, seed=0)
    assert len(list(tmp_path.iterdir())) == 1  # the study stopped at once, and left the evidence


@pytest.mark.skipif(sys.platform != "linux", reason="it looks at /proc")
def test_a_time_limit_ends_the_programs_children_too(tmp_path):
    model = tr.Command(["sh", "-c", "sleep 600 & echo $! > child; wait", "{x}"], UNIT, timeout=1, folder=tmp_path)
    with pytest.raises(tr.SimulatorError, match="timed out after 1 s"):
        model(tensor([[0.5]]))
    assert is_gone(int(next(tmp_path.glob("*/child")).read_text()))


@pytest.mark.parametrize(
    ("argv", "options", "message"),
    [
        (["no-such-solver", "{x}"], {"on_error": "safe"}, "cannot start 'no-such-solver'"),
        (["echo", "{X}"], {}, "'x' never reaches the program"),
        (["echo", "{x}"], {"output": "../out"}, "inside the run's folder"),
        (["echo", "{x}"], {"templates": ["absent.txt"]}, "cannot read the template"),
        (["echo", "{x}"], {"pattern": "("}, "no regular expression"),
    ],
)
def test_mistakes_in_the_set_up_are_no_failed_runs(tmp_path, argv, options, message):
    with pytest.raises(tr.InputError, match=message):
        tr.mcs(tr.Problem(UNIT, tr.Command(argv, UNIT, folder=tmp_path, **options), above=0), n=3)


def test_a_config_finds_its_program_and_templates_beside_it(tmp_path):
    (tmp_path / "solver.py").write_text("import sys; print(float(open('deck.txt').read()) + float(sys.argv[1]))")
    (tmp_path / "deck.txt").write_text("{a}")
    (tmp_path / "study.yaml").write_text(
        "inputs: {a: {dist: uniform, lower: 0, upper: 1}, b: 10}\nfailure: {above: 10.5}\nseed: 0\n"
        f"model: {{command: ['{sys.executable}', -S, solver.py, {{b}}], templates: [deck.txt]}}\n"
        "method: {name: mcs, n: 6, keep_runs: true}\nexecutor: {workers: 3}"
    )
    runs = tr.run(tmp_path / "study.yaml", out=tmp_path / "out").runs
    assert runs.y[:, 0].tolist() == runs.x.sum(1).tolist()
    assert len(list(tmp_path.glob("out/runs/*"))) == 6
    (tmp_path / "deck.txt").write_text("{a}\n")
    with pytest.raises(tr.InputError, match="templates have changed"):
        tr.run(tmp_path / "study.yaml", out=tmp_path / "out")


@pytest.mark.skipif(sys.platform == "win32", reason="the program is sh")
@pytest.mark.parametrize(
    ("keep", "has_folder", "stay"), [(None, True, True), (None, False, False), (False, True, False)]
)
def test_which_folders_of_runs_stay(tmp_path, monkeypatch, keep, has_folder, stay):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    argv = ["sh", "-c", "echo said >&2; case $0 in 0.[5-9]*) exit 1;; esac; echo $0", "{x}"]
    model = tr.Command(argv, UNIT, keep=keep, folder=tmp_path if has_folder else None, on_error="safe")
    result = tr.mcs(tr.Problem(UNIT, model, above=2), n=8, seed=0)
    assert 0 < result.n_invalid < 8
    assert [path.read_text() for path in tmp_path.glob("run-*/stderr.txt")] == ["said\n"] * (
        8 if stay else result.n_invalid
    )
