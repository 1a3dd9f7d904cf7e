import re

from experiments import many_files


def test_the_memory_is_measured_for_each_number_of_images(tmp_path):
    many_files.main(["--quick", "--only", "memory", f"--output={tmp_path}"])
    text = (tmp_path / "many_files-quick.md").read_text("utf-8")
    assert re.findall(r"^\| (\d+) \| \d+ \| -?\d+ \|$", text, re.MULTILINE) == ["4", "8"]
