from airflow_skynomad.agent.log import Log


def test_lines_are_whole_however_they_are_split():
    log = Log()
    for byte in "é\r\nnext\nrest".encode():
        log.feed(bytes([byte]))
    assert log.take() == "é\nnext\n".encode()


def test_a_progress_bar_shows_twice_a_minute_and_at_its_end():
    now = 0
    log = Log(lambda: now)
    for now in range(70):
        log.feed(b"\r%d%%" % now)
    log.feed(b"\n")
    assert log.take() == b"29%\n59%\n69%\n"


def test_a_flood_is_dropped_but_its_last_lines_are_kept():
    log = Log(lambda: 0)
    log.feed((b"x" * 999 + b"\n") * 3000 + b"the error\n")
    lines = log.take().decode().splitlines()
    assert len(lines) == 2001
    assert "1,001 lines were dropped" in lines[-1]
    assert log.last_lines[-1] == "the error"


def test_empty_lines_are_a_flood_too():
    log = Log(lambda: 0)
    log.feed(b"\n" * 50_000)
    *lines, note = log.take().decode().splitlines()
    assert len(lines) == 20_000
    assert "30,000 lines were dropped: the log takes up to 50 kB or 500 lines a second" in note
