"""The names of the files that Kilosort writes and phy edits. This module can be imported without pandas."""

from pathlib import Path

TIMES, CLUSTERS = "spike_times.npy", ("spike_clusters.npy", "spike_templates.npy")
SETTINGS, LABELS = "params.py", "cluster_group.tsv"
FILES = (TIMES, *CLUSTERS, SETTINGS, LABELS)


def sorter_folder(path: Path) -> Path | None:
    """The sorter's folder, if `path` is one or is its file of spike times or clusters, and otherwise None."""
    folder = path if path.is_dir() else path.parent
    is_part = path.is_dir() or path.name in (TIMES, *CLUSTERS)
    return folder if is_part and (folder / TIMES).is_file() else None
