"""The command that reproduces the paper."""

import json

from helpers import ROOT, run_python


def test_an_interrupted_reproduction_resumes(tmp_path):
    def reproduce(*figures):
        options = "--quick", "--jobs", "1", "--output", tmp_path, "--tables", "3", "--figures"
        return run_python(ROOT / "benchmarks" / "reproduce.py", *options, *figures).stdout

    assert "Table 3" in reproduce("1", "2", "3") and len(list(tmp_path.glob("figure?.png"))) == 3
    log = tmp_path / "replicates.jsonl"
    first, *middle, last = log.read_text().split("\n")[1:]
    marked = json.loads(first)
    marked[3][1] = 100.0
    log.write_text("\n".join([json.dumps(marked), *middle, last[:30]]))
    reproduce()
    assert log.read_text().split("\n") == [json.dumps(marked), *middle, last[:30], last]
