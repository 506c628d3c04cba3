"""The files of the folder that Kilosort writes and phy edits. Knowing them needs no library."""

from pathlib import Path

TIMES, CLUSTERS = "spike_times.npy", ("spike_clusters.npy", "spike_templates.npy")
SETTINGS, LABELS = "params.py", "cluster_group.tsv"
FILES = (TIMES, *CLUSTERS, SETTINGS, LABELS)


def sorter_folder(path: Path) -> Path | None:
    """The folder that `path` is, or of whose spikes it holds a part."""
    folder = path if path.is_dir() else path.parent
    is_part = path.is_dir() or path.name in (TIMES, *CLUSTERS)
    return folder if is_part and (folder / TIMES).is_file() else None
