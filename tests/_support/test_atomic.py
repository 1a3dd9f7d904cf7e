import errno

import pytest

from rlrp_torch._support.atomic import atomic_path, remove_leftovers


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, fault):
    final = tmp_path / "a.txt"
    final.write_text("old")
    with pytest.raises(type(fault)) as raised, atomic_path(final, overwrite=True) as temporary:
        temporary.write_text("half")
        raise fault
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
    assert getattr(raised.value, "filename", str(final)) == str(final)


def test_a_file_that_appears_meanwhile_is_not_overwritten(tmp_path):
    final = tmp_path / "new" / "a.txt"
    with pytest.raises(FileExistsError), atomic_path(final) as slower:
        slower.write_text("slower")
        with atomic_path(final) as faster:
            faster.write_text("faster")
    assert [path.read_text() for path in final.parent.iterdir()] == ["faster"]


def test_only_the_named_files_leftovers_are_removed(tmp_path):
    with atomic_path(tmp_path / "b.png") as other:
        other.touch()
        other.with_name(other.name.replace(".b.png", ".a.png")).touch()
        remove_leftovers(tmp_path, {"a.png"})
        assert list(tmp_path.iterdir()) == [other]
