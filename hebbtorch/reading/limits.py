"""How much a file may hold, after decompression."""

from collections.abc import Iterable

MAX_BYTES, MAX_VALUES = 10**9, 5 * 10**7
CHUNK = 2**22  # bytes


def check_size(values: int, size: int = 0) -> None:
    """Refuse a file that holds too many `values`, or whose `size` in bytes is too large."""
    if values > MAX_VALUES or size > MAX_BYTES:
        found = f"{size / 1e9:.1f} GB" if size > MAX_BYTES else f"{values:,} values"
        raise ValueError(
            f"It holds {found} or more, over the limit of {MAX_BYTES / 1e9:g} GB or {MAX_VALUES:,} values. "
            "Cut it down, or load it yourself and pass the array in Python."
        )


def check_chunks(chunks: Iterable[bytes], already: int = 0) -> int:
    """Measure a stream without holding it, and refuse it once it is too large. A header's size may be false."""
    for chunk in chunks:
        already += len(chunk)
        check_size(0, already)
    return already
