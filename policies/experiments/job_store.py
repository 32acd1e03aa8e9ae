"""Jobs whose results are kept in a folder as they finish, so that a study can be continued."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from analytic import InputError
from analytic.core.files import check_output, read_text, write_whole
from policies.jobs import Result, Workers
from ranslice_gym import settings

_FORMAT_VERSION = 1
_MANIFEST, _MAX_BYTES = "study.json", 50_000_000


class Study:
    """A folder of jobs with one set of settings.

    Nothing can tell whether the code behind a kept job has changed, so only `resume` uses one.

    Args:
        definition: What tells it from another study, as JSON.
        results: The names of the files that sum the jobs up, which a new start removes.
    """

    def __init__(
        self,
        out: settings.File,
        definition: Mapping[str, object],
        request: settings.Study,
        results: Sequence[str] = (),
    ) -> None:
        self._workers, self._progress = Workers(request.jobs, request.scheduler), request.progress
        folder, resume, force = Path(out).expanduser(), request.resume, request.force
        if resume and force:
            raise InputError("--resume continues a study and --force replaces it. Choose one.")
        self.folder, kept = folder, stored_settings(folder)
        manifest = _comparable({"format_version": _FORMAT_VERSION, **definition})
        if kept and resume:
            old = _comparable(kept)
            if differing := [key for key in manifest | old if old.get(key) != manifest.get(key)]:
                raise InputError(
                    f"{folder}: it holds a study that differs in {', '.join(differing)}. Choose "
                    "another folder, or replace it with --force."
                )
            check_output(folder, force=True, folder=True)
            self._digest = _digest(kept)
            return
        if kept and not force and any(path.name != _MANIFEST for path in folder.iterdir()):
            raise InputError(
                f"{folder}: it holds the runs of a study. Continue that study with --resume, "
                "replace it with --force, or choose another folder (--out)."
            )
        check_output(folder, force or bool(kept), folder=True)
        for stale in [*folder.glob("jobs/job-*.json"), *(folder / name for name in results)]:
            stale.unlink(missing_ok=True)
        write_whole(folder / _MANIFEST, json.dumps(manifest, indent=2) + "\n")
        self._digest = _digest(manifest)

    def run(
        self,
        function: Callable[..., Result],
        arguments: Sequence[tuple[object, ...]],
        task: str,
        keys: Sequence[int | str] = (),
        is_final: Callable[[Result], bool] = lambda result: True,
    ) -> list[Result]:
        """The result of each call, which must be plain JSON.

        Args:
            keys: A name for each call. By default its place, so their order must then not vary.
            is_final: Whether a result that was kept will do.
        """
        calls = dict(zip(keys or range(len(arguments)), arguments, strict=True))
        paths = {key: self.folder / "jobs" / f"job-{key}.json" for key in calls}
        jobs = {key: _read(path) for key, path in paths.items()}
        whole = {k for k, job in jobs.items() if job.get("sha256") == self._seal(k, job)}
        pending = [key for key in calls if key not in whole or not is_final(jobs[key]["result"])]

        def report(task: str, done: int, total: int) -> None:
            self._progress(task, len(calls) - total + done, len(calls))

        left = [calls[key] for key in pending]
        for number, result in self._workers.run(function, left, report, task):
            key, job = pending[number], {"result": json.loads(json.dumps(result))}
            jobs[key] = job | {"sha256": self._seal(key, job)}
            write_whole(paths[key], json.dumps(jobs[key]))
        return [job["result"] for job in jobs.values()]

    def _seal(self, key: int | str, job: Mapping[str, object]) -> str:
        return _digest([self._digest, key, job.get("result")])


def stored_settings(folder: Path) -> dict[str, object] | None:
    """Those of the study that the folder holds, if any."""
    kept = _read(folder / _MANIFEST)
    return kept if "study" in kept else None


def _comparable(manifest: Mapping[str, object]) -> dict[str, object]:
    return json.loads(json.dumps(manifest), object_hook=_by_content)


def _by_content(part: Mapping[str, object]) -> dict[str, object]:
    """Without the paths of gain files, each of which has its digest beside it."""
    dropped = {"gains"} if "gains_sha256" in part else set()
    if "slices" in part:
        # Built-in scenarios have come to state this model, which raised their version.
        dropped = {"format_version"}
        if part.get("fidelity") == "averaged":
            dropped.add("fidelity")
    return {key: value for key, value in part.items() if key not in dropped}


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _read(path: Path) -> dict[str, Any]:
    """A file that is missing or damaged is as good as empty."""
    try:
        document = json.loads(read_text(path, _MAX_BYTES))
    except (InputError, ValueError, RecursionError):
        return {}
    return document if isinstance(document, dict) else {}
