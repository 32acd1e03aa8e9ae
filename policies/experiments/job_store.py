"""Jobs whose results are kept in a folder as they finish, so that a study can be continued."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from analytic import InputError
from analytic.core.files import check_output, read_text, write_whole
from policies.jobs import Progress, Workers

_FORMAT_VERSION = 1
_MANIFEST, _MAX_BYTES = "study.json", 50_000_000


class Study:
    """A folder of jobs with one set of settings.

    Nothing can tell whether the code behind a kept job has changed, so only `resume` uses one.

    Args:
        results: The names of the files that sum the jobs up, which a new start removes.
    """

    def __init__(
        self,
        folder: Path,
        settings: Mapping[str, Any],
        *,
        resume: bool,
        force: bool,
        results: Sequence[str] = (),
    ) -> None:
        if resume and force:
            raise InputError("--resume continues a study and --force replaces it. Choose one.")
        self.folder, kept = folder, stored_settings(folder)
        manifest = json.loads(json.dumps({"format_version": _FORMAT_VERSION, **settings}))
        manifest = _by_content(manifest)
        if kept and resume:
            old = _by_content(kept)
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
        function: Callable[..., Any],
        arguments: Sequence[tuple[Any, ...]],
        workers: Workers,
        progress: Progress,
        task: str,
        keys: Sequence[int | str] = (),
        is_final: Callable[[Any], bool] = lambda result: True,
    ) -> list[Any]:
        """The result of each call, which must be plain JSON.

        Args:
            keys: A name for each call. By default its place, so their order must then not vary.
            is_final: Whether a result that was kept will do.
        """
        calls = dict(zip(keys or range(len(arguments)), arguments, strict=True))
        paths = {key: self.folder / "jobs" / f"job-{key}.json" for key in calls}
        jobs = {key: _read(path) for key, path in paths.items()}
        pending = [
            key
            for key, job in jobs.items()
            if not (self._is_whole(key, job) and is_final(job["result"]))
        ]

        def report(task: str, done: int, total: int) -> None:
            progress(task, len(calls) - total + done, len(calls))

        for number, result in workers.run(function, [calls[key] for key in pending], report, task):
            key, result = pending[number], json.loads(json.dumps(result))
            jobs[key] = {"result": result, "sha256": _digest([self._digest, key, result])}
            write_whole(paths[key], json.dumps(jobs[key]))
        return [job["result"] for job in jobs.values()]

    def _is_whole(self, key: int | str, job: dict[str, Any]) -> bool:
        return job.get("sha256") == _digest([self._digest, key, job.get("result")])


def stored_settings(folder: Path) -> dict[str, Any] | None:
    """Those of the study that the folder holds, if any."""
    kept = _read(folder / _MANIFEST)
    return kept if "study" in kept else None


def _by_content(value: Any) -> Any:
    """Without the paths of gain files, each of which has its digest beside it."""
    if isinstance(value, dict):
        dropped = {"gains"} if "gains_sha256" in value else set()
        if "slices" in value:
            # Built-in scenarios have come to state this model, which raised their version.
            dropped = {"format_version"}
            if value.get("fidelity") == "averaged":
                dropped.add("fidelity")
        return {key: _by_content(value[key]) for key in value if key not in dropped}
    return list(map(_by_content, value)) if isinstance(value, list) else value


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _read(path: Path) -> dict[str, Any]:
    """A file that is missing or damaged is as good as empty."""
    try:
        document = json.loads(read_text(path, _MAX_BYTES))
    except (InputError, ValueError, RecursionError):
        return {}
    return document if isinstance(document, dict) else {}
