"""Folders of Parquet files: links, and tables whose log says which files count."""

import pyarrow as pa
import pytest
from pyarrow import parquet

from em_shared.errors import InputError
from tests.support.reading import read_files


def part(path, *values):
    path.parent.mkdir(parents=True, exist_ok=True)
    parquet.write_table(pa.table({"x": values}), path)
    return path


def read(path, **options):
    return read_files([path], **options)


@pytest.fixture
def folder(tmp_path):
    return part(tmp_path / "data/site=b/0.parquet", 1.5, 2.5).parents[1]


def test_linked_partitions_and_files_are_read_in_their_place(tmp_path, folder):
    (folder / "site=a").symlink_to(part(tmp_path / "far/0.parquet", 0.5).parent)
    (folder / "site=b/1.parquet").symlink_to(part(tmp_path / "lone.parquet", 3.5))
    dataset = read(folder, keep=("site",))
    assert dataset.rows[:, 0].tolist() == [0.5, 1.5, 2.5, 3.5]
    assert (dataset.kept["site"].to_pylist(), dataset.notes) == (list("abbb"), ())


@pytest.mark.parametrize("target", [".", "..", "site=b", "site=b/0.parquet"])
def test_a_link_repeats_no_row_and_leads_into_no_circle(tmp_path, folder, target):
    part(tmp_path / "beside.parquet", 9.5)
    (folder / "again").symlink_to(target)
    dataset = read(folder, keep=("site",))
    assert dataset.rows[:, 0].tolist() == [1.5, 2.5]
    assert "'again'" in dataset.notes[0]


def test_two_links_to_one_partition_count_once(tmp_path, folder):
    far = part(tmp_path / "far/0.parquet", 3.5).parent
    (far / "back").symlink_to(folder)
    for name in "site=c", "site=d":
        (folder / name).symlink_to(far)
    assert read(folder).rows[:, 0].tolist() == [1.5, 2.5, 3.5]


@pytest.mark.parametrize("target", ["nowhere", "site=c"])
def test_a_broken_link_is_refused(folder, target):
    (folder / "site=c").symlink_to(target)
    with pytest.raises(InputError, match="site=c' is a broken link"):
        read(folder)


def test_other_files_are_noted(folder):
    (folder / "more.csv").write_text("x\n1\n")
    (folder / "_SUCCESS").touch()
    assert read(folder).notes[0].endswith("as not Parquet: 'more.csv'.")


@pytest.mark.parametrize(
    ("kind", "log"),
    [
        ("Delta", "_delta_log/00000000000000000000.json"),
        ("Iceberg", "metadata/v2.metadata.json"),
        ("Iceberg", "metadata/00001-9f3c.gz.metadata.json"),
        ("Hudi", ".hoodie/hoodie.properties"),
    ],
)
def test_a_table_with_a_log_is_refused_by_name(tmp_path, tmp_path_factory, folder, kind, log):
    (folder / log).parent.mkdir()
    (folder / log).touch()
    linking = tmp_path_factory.mktemp("linking")
    (linking / "site=b").symlink_to(folder / "site=b")
    for named in folder, tmp_path, folder / "site=b", linking:
        with pytest.raises(InputError, match=f"{kind} table.*Save its current rows"):
            read(named)
    assert kind in read(folder / "site=b/0.parquet").notes[0]


def test_any_folder_may_be_called_metadata(folder):
    (folder / "metadata").mkdir()
    (folder / "metadata/run.json").touch()
    assert len(read(folder).rows) == 2
