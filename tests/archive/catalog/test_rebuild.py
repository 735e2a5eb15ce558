"""`gapless rebuild`, through its route. tests/archive/compaction checks in full what a rebuild restores."""

from tests.archive.api.serving import serving
from tests.support.commands import invoke


def test_a_new_database_takes_in_the_files_of_a_lost_one(postgres_server, tmp_path):
    def reads(served):
        return [served.json(route, channel="kept") for route in ("data", "gaps")]

    with serving(postgres_server, tmp_path) as lost:
        lost.record("kept", [0, 1, 9], [1.5, 2.5, 3.5], gaps=[(2, 8, "worker lost")])
        lost.compact()
        data, gaps = reads(lost)
        files = len(lost.json("files")["items"])
    assert (data["value"], gaps["gaps"][0]["cause"]) == ([1.5, 2.5, 3.5], "worker lost")

    with serving(postgres_server, tmp_path) as new:
        assert new.get("data", channel="kept").status_code == 404
        assert invoke(new.url, "rebuild").output == f"Took in {files} files.\n"
        restored_data, restored_gaps = reads(new)
        assert (restored_data, restored_gaps["gaps"]) == (data, gaps["gaps"])
        assert invoke(new.url, "rebuild").output == "Took in 0 files.\n"
