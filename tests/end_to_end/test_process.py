"""idcirc as a whole process: in pipes, on a terminal, and when things go wrong around it."""

import json
import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import pytest
from pytest import approx

pty = pytest.importorskip("pty", reason="these tests need a POSIX system")

ROOT = Path(__file__).resolve().parents[2]
MODEL = "models/umbrella.id"
SAMPLE = "tests/data/format-1.dc"
IDCIRC = [sys.executable, "-m", "idcirc"]
# A command that works until it is interrupted, or fails as a fault in the program would.
STAND_IN = """
import sys, time
import idcirc.analysis.solve as analysis
from idcirc.cli import console, main

def solution_of(model, question, solver, *_):
    budget = solver.budget
    {}

analysis.solution_of, console._PATIENCE = solution_of, 0.01
main.main()
"""
SLOW = "print(flush=True)\n    while True: budget.progress(0.5); time.sleep(0.01)"


def start(arguments, env=None, **streams):
    quiet = {"NO_COLOR": "", "IDCIRC_DEBUG": "", "TERM": "xterm"}
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(
        arguments,
        cwd=ROOT,
        env=os.environ | quiet | (env or {}),
        # A job in the background would pass on that Ctrl-C is ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        **pipes | streams,
    )


def run(arguments, env=None, **streams):
    with start(arguments, env, **streams) as process:
        output, errors = process.communicate(timeout=60)
    return process.returncode, output, errors


def stand_in(body):
    return [sys.executable, "-c", STAND_IN.format(body), "solve", SAMPLE]


def on_terminal(arguments, env=None, interrupt_at=None):
    """The exit status and all that the terminal was sent."""
    ours, theirs = pty.openpty()
    shown = b""
    with start(arguments, env, stdin=theirs, stdout=theirs, stderr=theirs) as process:
        os.close(theirs)
        with suppress(OSError):  # how Linux ends a terminal's output
            while chunk := os.read(ours, 4096):
                shown += chunk
                if interrupt_at and (interrupt_at in shown or len(shown) > 20_000):
                    process.send_signal(signal.SIGINT)
                    interrupt_at = None
    os.close(ours)
    return process.returncode, shown


def test_a_circuit_passes_through_a_pipe():
    with start([*IDCIRC, "compile", MODEL, "-o", "-"]) as first:
        status, output, errors = run([*IDCIRC, "solve", "--format", "json"], stdin=first.stdout)
        assert first.stderr.read() == errors == b""
    assert (first.returncode, status, json.loads(output)["meu"]) == (0, 0, approx(75))


def test_the_bytes_are_the_same_in_every_process():
    command = [*IDCIRC, "compile", "tests/data/format-1.yaml", "-o", "-"]
    first, second = (run(command, {"PYTHONHASHSEED": seed})[1] for seed in "12")
    assert first == second and first.startswith(b"PK")


@pytest.mark.parametrize("question", [[SAMPLE], ["--evidence", "R=rain"]])
def test_solving_a_circuit_loads_no_parser_and_no_planner(question, tmp_path):
    if question != [SAMPLE]:  # this evidence implies a decision
        question = [str(tmp_path / "umbrella.dc"), *question]
        run([*IDCIRC, "compile", MODEL, "-o", question[0]])
    command = [sys.executable, "-X", "importtime", "-m", "idcirc", "solve", *question]
    status, _, errors = run(command)
    loaded = set(re.findall(r"\| +(\S+)", errors.decode()))
    assert status == 0 and "idcirc.circuit.sweep" in loaded
    unwanted = {"lark", "yaml", "rich", "zipfile", "idcirc.compiler.order.planner"}
    assert all(map(find_spec, unwanted))  # or a module that was renamed would pass unseen
    assert not loaded & unwanted


def test_help_loads_no_numpy():
    status, _, errors = run([sys.executable, "-X", "importtime", "-m", "idcirc", "--help"])
    assert status == 0 and b"numpy" not in errors


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_closed_pipe_ends_quietly(unbuffered):
    reader, writer = os.pipe()
    os.close(reader)
    result = run([*IDCIRC, "solve", MODEL], {"PYTHONUNBUFFERED": unbuffered}, stdout=writer)
    os.close(writer)
    assert result == (0, None, b"")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no /dev/full")
def test_a_full_disk_is_one_line_and_status_1():
    with open("/dev/full", "wb") as full:
        status, _, errors = run([*IDCIRC, "solve", MODEL], stdout=full)
    assert status == 1 and errors.startswith(b"error: ") and errors.count(b"\n") == 1


def test_no_file_and_nothing_piped_in_is_wrong_usage():
    status, _, errors = run([*IDCIRC, "check"])
    assert status == 2 and b"give a FILE" in errors


def test_closed_streams_do_no_harm():
    status, output, _ = run(["sh", "-c", '"$@" <&- 2>&-', "sh", *IDCIRC, "solve", SAMPLE])
    assert status == 0 and b"81.2845" in output


def test_a_pipe_gets_utf8_whatever_the_locale():
    _, output, _ = run([*IDCIRC, "info", SAMPLE], {"PYTHONIOENCODING": "ascii"})
    assert "Défaut".encode() in output and b"\x1b" not in output


def test_ctrl_c_ends_quietly_and_a_pipe_gets_no_bar():
    with start(stand_in(SLOW.replace("print", "time.sleep(0.3); print"))) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        _, errors = process.communicate(timeout=60)
    assert process.returncode == 130
    assert [line.split(b":")[0] for line in errors.splitlines()] == [b"warning"]


def test_a_terminal_gets_a_bar_that_is_cleared_away():
    status, shown = on_terminal(stand_in(SLOW), interrupt_at=b"50%")
    assert status == 130 and b"Traceback" not in shown
    assert b"50%" in shown and shown.endswith(b"\x1b[2K")


def test_a_terminal_gets_colour_unless_it_is_declined():
    _, shown = on_terminal([*IDCIRC, "solve", SAMPLE])
    assert b"\x1b[1mMaximum" in shown and b"\x1b[33m" in shown
    _, shown = on_terminal([*IDCIRC, "solve", SAMPLE], {"NO_COLOR": "1"})
    assert b"Maximum" in shown and b"\x1b[1m" not in shown and b"\x1b[33m" not in shown


def test_a_terminal_is_never_sent_a_circuit_or_waited_on():
    status, shown = on_terminal([*IDCIRC, "compile", SAMPLE, "-o", "-"])
    assert status == 2 and b"PK" not in shown
    status, shown = on_terminal([*IDCIRC, "solve"])
    assert status == 2 and b"give a FILE" in shown


def test_a_fault_shows_a_traceback_only_on_request():
    status, _, errors = run(stand_in("1 / 0"))
    assert status == 1 and b"a fault in idcirc" in errors and b"Traceback" not in errors
    assert b"Traceback" in run(stand_in("1 / 0"), {"IDCIRC_DEBUG": "1"})[2]


def test_the_shell_can_complete_a_flag():
    words = {"_IDCIRC_COMPLETE": "bash_complete", "COMP_WORDS": "idcirc solve --ev"}
    assert run(IDCIRC, words | {"COMP_CWORD": "2"})[1].split() == [b"plain,--evidence"]
