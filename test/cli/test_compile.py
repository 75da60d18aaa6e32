"""What `agile-control compile` leaves in the cache."""

from recorded_flights import command

from agile_control.boards.agile import twin


def test_it_builds_the_simulated_board_that_fly_needs(tmp_path, monkeypatch):
    monkeypatch.setenv("AGILE_CONTROL_CACHE", str(tmp_path))
    monkeypatch.setattr("agile_control.cli.compile._exercise", lambda config: None)  # minutes
    twin._library.cache_clear()
    assert command("compile") == (0, {"cache": str(tmp_path)})
    assert len([*tmp_path.glob("firmware-*.so")]) == 1
