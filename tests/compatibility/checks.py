"""What the tests of every release ask."""


def still_offered(now, then):
    """Each argument keeps its name, kind, default and place, and each new one has a default."""
    for name, released in then.items():
        assert [entry for entry in released if entry not in now[name]] == [], name
        by_position = [
            entry for entry in released if "KEYWORD_ONLY" not in entry and "VAR_KEYWORD" not in entry
        ]
        assert now[name][: len(by_position)] == by_position, name
        assert [entry for entry in now[name] if entry not in released and entry[-1] is None] == [], name


def contents(folder):
    """The bytes of each job's files."""
    return {path: path.read_bytes() for path in folder.glob("*/*") if path.parent.name != "figures"}
