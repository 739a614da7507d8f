"""A hundred small subjects on a scheduler with two workers, and the memory of each process as they go by."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks.common import run_parts
from support.cohorts import cluster, write_subject


def hundred_subjects():
    with tempfile.TemporaryDirectory() as name, cluster(Path(name)) as client:
        root, out = Path(name, "bids"), Path(name, "out")
        for number in range(100):
            write_subject(root, f"{number:03d}", number)
        arguments = ["cohort", root, out, "--model", "noddi", "--scheduler", client.scheduler.address]
        run = subprocess.Popen([sys.executable, "-m", "sbi_dmri", *arguments], stderr=subprocess.DEVNULL)
        watched = [run.pid, *client.run(lambda: __import__("os").getpid()).values()]
        megabytes = {}
        while run.poll() is None:
            done = len(list(out.glob("sub-*/dwi/run.json")))
            if done < 100:
                megabytes[done // 20 * 20 + 20] = [psutil.Process(pid).memory_info().rss / 1e6 for pid in watched]
            time.sleep(0.5)
        records = [json.loads(path.read_text("utf-8")) for path in out.glob("sub-*/dwi/run.json")]
    posteriors = {tuple(scan["posterior"]) for record in records for scan in record["scans"].values()}
    figures = {"status": run.returncode, "finished": len(records), "posteriors": len(posteriors)}
    return figures | {"megabytes_of_client_and_workers": megabytes}


if __name__ == "__main__":
    run_parts({"hundred_subjects": hundred_subjects})
